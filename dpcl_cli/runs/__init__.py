"""The run directory, its versions and their lineage. No torch."""
