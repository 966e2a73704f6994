"""A confusion matrix, arranged for reading."""

from typing import NamedTuple

import numpy as np

LISTED_MISTAKES = 6


class Mistake(NamedTuple):
    truth: str
    prediction: str
    percent: float


class Confusion(NamedTuple):
    columns: list[str]
    """The classes that are present or predicted."""
    rows: dict[str, list[int]]
    """For each class that is present, the percent of its pixels that went to each column."""
    mistakes: list[Mistake]
    """The largest cells off the diagonal, which are hard to find by eye among many classes."""


def confusion(counts: list[list[int]], classes: list[str]) -> Confusion:
    """`counts` has a row of pixel counts for each true class."""
    matrix = np.array(counts)
    present = matrix.any(axis=1)
    columns = np.flatnonzero(present | matrix.any(axis=0))
    percent = 100 * matrix / matrix.sum(axis=1, keepdims=True).clip(min=1)
    mistakes = [
        Mistake(classes[truth], classes[prediction], percent[truth, prediction])
        for truth, prediction in np.argwhere(matrix)
        if truth != prediction
    ]
    return Confusion(
        [classes[column] for column in columns],
        {classes[row]: percent[row, columns].round().astype(int).tolist() for row in np.flatnonzero(present)},
        sorted(mistakes, key=lambda mistake: -mistake.percent)[:LISTED_MISTAKES],
    )
