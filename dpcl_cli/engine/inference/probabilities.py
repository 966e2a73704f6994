"""From the networks' coarse maps to each pixel's probabilities and class."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dpcl_cli.data.classes import IGNORE
from dpcl_cli.models.layers import how_many_fit, resize, resize_rows


class Prediction(NamedTuple):
    """Of one frame, on the host."""

    classes: np.ndarray
    """H×W bytes: the likeliest class."""
    confidence: np.ndarray
    """H×W float32: the probability of that class."""

    @property
    def mean_confidence(self) -> float:
        """Where there is no data, the class is IGNORE and the confidence 0, and those pixels do not count."""
        with_data = max(int(np.count_nonzero(self.classes != IGNORE)), 1) / self.classes.size
        return float(np.nan_to_num(self.confidence.mean())) / with_data  # an overflow must not spoil the JSON

    def sure_classes(self, min_confidence: float) -> np.ndarray:
        """With IGNORE wherever the confidence is lower."""
        return np.where(self.confidence < min_confidence, IGNORE, self.classes) if min_confidence else self.classes


class CoarseMap(NamedTuple):
    """N×K×h×w probabilities, and how the network that gave them resizes."""

    values: Tensor
    align_corners: bool

    def planes(self, size: tuple[int, ...], widened_at_once: int) -> Iterator[Tensor]:
        at_once = how_many_fit(len(self.values) * math.prod(size), self.values.device)
        for group in self.values.split(widened_at_once, 1):
            shape = (group.shape[2], size[1])
            wide = resize(group.contiguous(memory_format=torch.channels_last), shape, self.align_corners).contiguous()
            yield from (resize_rows(part, size[0], self.align_corners) for part in wide.split(at_once, 1))


@dataclass(frozen=True)
class Probabilities:
    """The mean of one or more maps, each resized bilinearly to `size`. Whole, it could outgrow the memory."""

    maps: Sequence[CoarseMap]
    size: tuple[int, ...]

    @property
    def class_count(self) -> int:
        return self.maps[0].values.shape[1]

    def planes(self) -> Iterator[Tensor]:
        """N×k×H×W, for a few classes at a time."""
        share = math.ceil(self.class_count / len(self.maps))  # so that the widened maps do not add up
        for parts in zip(*(each.planes(self.size, share) for each in self.maps), strict=True):
            yield reduce(torch.add, parts).div_(len(parts)) if len(parts) > 1 else parts[0]

    def argmax(self) -> Tensor:
        """The likeliest class, as N×H×W bytes."""
        return self._likeliest()[0]

    def on_host(self) -> list[Prediction]:
        classes, confidence = (each.cpu().numpy() for each in self._likeliest())
        return list(map(Prediction, classes, confidence))

    def _likeliest(self) -> tuple[Tensor, Tensor]:
        """The class and its probability.

        The class id is packed into each probability's last bits, because `max` is many times faster than `argmax`.
        Where two agree in all other bits, the first class wins.
        """
        mask = (1 << (self.class_count - 1).bit_length()) - 1

        def best_of_each_part() -> Iterator[Tensor]:
            classes = torch.arange(self.class_count, dtype=torch.int32, device=self.maps[0].values.device)
            for part in self.planes():
                own, classes = classes[: part.shape[1], None, None], classes[part.shape[1] :]
                yield part.view(torch.int32).bitwise_or(mask).sub_(own).amax(1)

        packed = reduce(torch.maximum, best_of_each_part())
        return ~packed.byte() & mask, packed.bitwise_and_(~mask).view(torch.float32)
