"""One file for each command: it reads the run, does the work and writes a version."""
