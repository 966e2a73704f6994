"""The confusion matrix and the scores that follow from it."""

from collections.abc import Iterable

import numpy as np


def confusion_matrix(truth: np.ndarray, predicted: np.ndarray, class_count: int) -> np.ndarray:
    """K×K pixel counts in int64, true classes down the rows. Labels from the class count up are void."""
    pairs = np.minimum(truth, class_count).astype(np.uint16) * np.uint16(class_count) + predicted
    counts = np.bincount(pairs.ravel(), minlength=class_count**2)[: class_count**2]
    return counts.reshape(class_count, class_count).astype(np.int64)


def class_iou(confusion: np.ndarray) -> list[float | None]:
    """Intersection over union in percent, or None for a class that is neither present nor predicted."""
    intersections = np.diag(confusion)
    unions = confusion.sum(0) + confusion.sum(1) - intersections
    return [100 * int(both) / int(union) if union else None for both, union in zip(intersections, unions, strict=True)]


def mean_of_known(scores: Iterable[float | None]) -> float | None:
    known = [score for score in scores if score is not None]
    return sum(known) / len(known) if known else None
