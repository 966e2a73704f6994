"""Networks from settings, and tensors to and from files. Start at `networks`."""
