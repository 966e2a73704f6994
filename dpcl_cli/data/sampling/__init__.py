"""Training samples, each a function of the seed and its number. Start at `samples`."""
