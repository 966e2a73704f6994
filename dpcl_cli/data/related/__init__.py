"""Frames that show the same thing. `families.py` keeps them together, and `leaks.py` finds them across splits."""
