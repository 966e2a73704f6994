"""The commands, in four groups."""
