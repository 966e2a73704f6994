"""The networks: plain modules that know no loss, file or setting."""
