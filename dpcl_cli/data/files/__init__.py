"""Single files: images, labels and split lists in, pictures out."""
