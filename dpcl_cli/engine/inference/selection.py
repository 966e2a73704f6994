"""Which frames are most worth labelling: those that the model is unsure of, and that are unlike each other."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from dpcl_cli.data.files.images import resize_image
from dpcl_cli.engine.inference.probabilities import Prediction

THUMBNAIL = (8, 8)


class Sketch(NamedTuple):
    """All that is kept of a frame."""

    confidence: float
    thumbnail: np.ndarray


def sketch(pixels: np.ndarray, prediction: Prediction) -> Sketch:
    return Sketch(prediction.mean_confidence, resize_image(pixels, THUMBNAIL).flatten())


def most_useful(sketches: Sequence[Sketch], footage: Sequence[Hashable], count: int) -> list[int]:
    """The indices of `count` frames. `footage` names each frame's video, or is None for a still."""
    if len(sketches) <= count:
        return list(range(len(sketches)))
    doubt = 1 - np.array([each.confidence for each in sketches])
    looks = np.array([each.thumbnail for each in sketches], np.float32)
    chosen, novelty = list[int](), np.full(len(looks), 255.0)
    while len(chosen) < count:
        worth = doubt * novelty
        worth[chosen] = -1
        chosen.append(int(worth.argmax()))
        novelty = np.minimum(novelty, np.abs(looks - looks[chosen[-1]]).mean(1))
    return chosen
