"""The steps of the pipeline: each reads the run, does the work and writes a version."""
