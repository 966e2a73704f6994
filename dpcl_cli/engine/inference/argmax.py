"""From a coarse map of probabilities to each pixel's class."""

import math
from functools import reduce

import torch
from torch import Tensor

from dpcl_cli.models.layers import how_many_fit, resize, resize_rows


def upsampled_argmax(probabilities: Tensor, size: tuple[int, ...], align_corners: bool) -> Tensor:
    """The likeliest class after bilinear resizing, as N×H×W bytes.

    A maximum is many times faster than its index, so each probability carries its class in its last bits. Where two
    agree in all other bits, the first class wins.
    """
    batch, count, height = probabilities.shape[:3]
    mask = (1 << (count - 1).bit_length()) - 1
    classes = torch.arange(count, dtype=torch.int32, device=probabilities.device)[:, None, None]
    wide = resize(probabilities.contiguous(memory_format=torch.channels_last), (height, size[1]), align_corners)
    at_once = how_many_fit(batch * math.prod(size), wide.device)
    best = (
        resize_rows(part, size[0], align_corners).view(torch.int32).bitwise_or(mask).sub_(own).amax(1)
        for part, own in zip(wide.contiguous().split(at_once, 1), classes.split(at_once), strict=True)
    )
    return (~reduce(torch.maximum, best) & mask).byte()
