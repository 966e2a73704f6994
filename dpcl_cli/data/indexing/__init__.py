"""Decoding every frame once, settling the encoding, and writing the index. Start at `index.write_dataset`."""
