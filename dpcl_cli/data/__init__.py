"""From files on disk to training samples. NumPy only: no torch."""
