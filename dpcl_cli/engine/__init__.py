"""The training loop and the prediction path, with devices, precision, distribution and checkpoints."""
