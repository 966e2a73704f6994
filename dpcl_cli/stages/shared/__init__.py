"""Work that several stages have in common. Nothing here chooses a version or runs a stage."""
