"""Which datasets and versions a command works on. A version that the run lacks is made first."""
