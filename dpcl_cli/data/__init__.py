"""Layouts, label decoding, augmentation and sampling. NumPy only: no torch."""
