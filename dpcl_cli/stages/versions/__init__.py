"""How a stage produces a version, and how a later one loads it as a network."""
