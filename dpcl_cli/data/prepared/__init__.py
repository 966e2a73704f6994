"""A dataset that `prepare` has indexed, as every other stage reads it. Start at `dataset.open_dataset`."""
