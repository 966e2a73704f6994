"""Predictions as drafts for an annotation tool. `folder.open_drafts` is the way in, and `returning` the way back."""
