"""What `evaluate` and `tta` share: the tally of a target, and the paper's scores to compare it with."""
