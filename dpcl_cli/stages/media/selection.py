"""Which frames are most worth labelling: unsure ones that stand for many others, and are unlike each other.

Frames are compared by their colours and predicted classes. The network's features chose no better.
"""

import heapq
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpcl_cli.data.files.images import resize_image
from dpcl_cli.engine.inference.probabilities import Prediction

SAMPLED_PIXELS = 2**16
REFERENCE_FRAMES = 1024  # so many stand for a larger collection
RARE_SHARE = 1e-3  # a class with fewer of the pixels gains little more weight
BLANK_RANGE = 8  # grey levels
COPY_DIFFERENCE = 0.25  # between two thumbnails, as a share of their contrast


class Sketch(NamedTuple):
    """All that is kept of a frame."""

    thumbnail: np.ndarray
    """64×3 bytes."""
    shares: np.ndarray
    """Each class's share of the pixels."""
    doubts: np.ndarray
    """Each class's part of 1 - confidence."""
    is_blank: bool


def sketch(pixels: np.ndarray, prediction: Prediction, class_count: int) -> Sketch:
    step = max(math.isqrt(prediction.classes.size // SAMPLED_PIXELS), 1)
    classes, confidence = (each[::step, ::step].ravel() for each in prediction)
    shares = np.bincount(classes, minlength=class_count) / len(classes)
    doubts = np.bincount(classes, np.fmax(1 - confidence, 0), class_count) / len(classes)
    small = resize_image(pixels, (64, 64))
    dark, bright = np.percentile(small, (2, 98), axis=(0, 1))  # a time stamp leaves a black frame blank
    thumbnail = resize_image(small, (8, 8)).reshape(-1, 3)
    return Sketch(thumbnail, shares.astype(np.float32), doubts.astype(np.float32), max(bright - dark) < BLANK_RANGE)


def most_useful(sketches: Sequence[Sketch], videos: Sequence[Path | None], count: int) -> list[int]:
    """The indices of `count` frames, best first. `videos` has each frame's video, or None for an image.

    A frame next to a chosen one in its video, a near copy of a chosen one and a blank frame are the last resorts.
    """
    if len(sketches) <= count:
        return list(range(len(sketches)))
    coverage, lengths = _Coverage(sketches, max(REFERENCE_FRAMES, 2 * count)), Counter(videos)
    patterns = np.array([each.thumbnail - each.thumbnail.mean(0, dtype=np.float32) for each in sketches])
    is_copy, is_neighbour = np.zeros((2, len(sketches)), bool)

    def rank(index: int) -> tuple[bool, bool, bool, float, int]:
        return sketches[index].is_blank, is_copy[index], is_neighbour[index], -coverage.gain(index), index

    # A choice can only worsen the others' ranks, so a frame is ranked anew only when it comes to the top.
    queue, chosen = sorted(map(rank, range(len(sketches)))), list[int]()
    while len(chosen) < count:
        index = heapq.heappop(queue)[-1]
        if (current := rank(index)) > queue[0]:
            heapq.heappush(queue, current)
            continue
        chosen.append(index)
        coverage.add(index)
        is_copy |= np.abs(patterns - patterns[index]).mean((1, 2)) <= COPY_DIFFERENCE * np.abs(patterns[index]).mean()
        if video := videos[index]:
            reach = math.ceil(lengths[video] / count / 4)  # a quarter of the gap in an even spread
            near = range(max(index - reach, 0), min(index + reach + 1, len(videos)))
            is_neighbour[[other for other in near if videos[other] == video]] = True
    return chosen


class _Coverage:
    """How well the chosen frames stand for the rest, each of which counts as much as the model doubts it."""

    def __init__(self, sketches: Sequence[Sketch], reference_count: int) -> None:
        thumbnails, shares, doubts, is_blank = map(np.array, zip(*sketches, strict=True))
        usable = ~is_blank | is_blank.all()
        colours = thumbnails.reshape(len(sketches), -1).astype(np.float32)
        self._looks = np.hstack([_standardised(colours, usable), _standardised(np.sqrt(shares), usable)])
        # As in mIoU, a rare class counts as much as a common one. The roots favour doubt about many classes.
        self._doubts = np.sqrt(doubts / (shares[usable].mean(0) + RARE_SHARE)).sum(1) ** 2 + 1e-6
        references, self._weights = _weighted_sample(self._doubts * usable, reference_count)
        self._references = self._looks[references]
        self._squares = np.square(self._references).sum(1)
        self._covered = np.zeros(len(references), np.float32)

    def gain(self, index: int) -> float:
        newly_covered = np.maximum(self._likeness(index) - self._covered, 0)
        return float(self._doubts[index] * (newly_covered @ self._weights))

    def add(self, index: int) -> None:
        self._covered = np.maximum(self._covered, self._likeness(index))

    def _likeness(self, index: int) -> np.ndarray:
        """To each reference frame: 1 for a copy, and 1/e for a usual pair, whose squared distance is 4."""
        look = self._looks[index]
        return np.exp((2 * (self._references @ look) - self._squares - look @ look) / 4)


def _standardised(vectors: np.ndarray, usable: np.ndarray) -> np.ndarray:
    return (vectors - vectors[usable].mean(0)) / math.sqrt(vectors[usable].var(0).sum() + 1e-6)


def _weighted_sample(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` indices, evenly spaced by weight, and the weights with which they stand for all."""
    if len(weights) <= count:
        return np.arange(len(weights)), weights
    totals = weights.cumsum(dtype=np.float64)
    return np.unique(totals.searchsorted((np.arange(count) + 0.5) * totals[-1] / count), return_counts=True)
