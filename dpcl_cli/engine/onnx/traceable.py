"""The steps of a prediction that use OpenCV or loop over an image's size, as tensor operations that can be traced."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dpcl_cli.engine.inference.windows import ramp, window_starts


def resize_pixels(pixels: Tensor, height: int, width: int) -> Tensor:
    """What `resize_image` gives, to within a grey level, in and out as floats."""
    return (_resize_rows(_resize_rows(pixels, height).transpose(0, 1), width).transpose(0, 1) + 0.5).floor()


def _resize_rows(image: Tensor, count: int) -> Tensor:
    """Each new row is the mean of a band of old ones. A band that is one row high interpolates linearly."""
    length, unit = image.shape[0], 2 * count  # an old row is this many units high, so that all edges are whole numbers
    centres, reach = (2 * torch.arange(count)[:, None] + 1) * length, torch.sym_max(length, count)
    tops, bottoms = (centres - reach).clamp_min(0), centres + reach
    rows = tops // unit + torch.arange((length + count - 1) // count + 1)
    overlaps = (bottoms.minimum((rows + 1) * unit) - tops.maximum(rows * unit)).float().relu() * (rows < length).float()
    bands = image.index_select(0, (rows * (rows < length).long()).flatten()).reshape(count, -1, image.shape[1] * 3)
    return (overlaps[:, None] @ bands / overlaps.sum(1)[:, None, None]).reshape(count, -1, 3)


def blend_windows(image: Tensor, segment: Callable[[Tensor], Tensor], side: int, at_z: Callable[[Any], Any]) -> Tensor:
    """The blended probabilities of all of an image's windows, which `segment` takes as one batch."""
    height, width = image.shape[2:]
    tops, lefts = window_starts(height, side), window_starts(width, side)
    batch = F.pad(image[0], (0, side, 0, side), value=-1)
    for axis, starts in ((1, tops), (2, lefts)):
        batch = batch.index_select(axis, (starts[:, None] + torch.arange(side)).flatten())
    batch = batch.reshape(3, -1, side, lefts.shape[0], side).permute(1, 3, 0, 2, 4).flatten(0, 1)
    parts = segment(batch).unflatten(0, (-1, lefts.shape[0]))
    mosaic = parts.permute(2, 0, 3, 1, 4).flatten(3, 4).flatten(1, 2)

    def placement(starts: Tensor, length: int) -> Tensor:
        """The weight of each row of the mosaic in each row of z; or the same of columns."""
        first, offsets = at_z(starts[:, None]), torch.arange(at_z(side))
        weights = ramp(offsets, (at_z(length) - first).clamp_max(at_z(side)))
        return ((first + offsets).flatten() == torch.arange(at_z(length))[:, None]) * weights.flatten().float()

    total = placement(tops, height) @ mosaic @ placement(lefts, width).T
    return (total / total.sum(0))[None]
