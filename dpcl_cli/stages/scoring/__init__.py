"""What `evaluate` and `tta` share: the tally of a target, and the paper's scores to compare it with."""

SCORING_KEYS = ("predict.", "evaluate.limit", "evaluate.bicubic")  # what a score depends on, adaptation aside
