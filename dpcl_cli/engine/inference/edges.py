"""Edge-aware upsampling: probabilities spread between pixels of like colour, and so come to follow the outlines."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dpcl_cli.models.layers import resize

STRIDE = 4  # of the grid on which they spread, unless theirs is finer
DISTANCES = (1, 2, 4)  # together they reach across a transformer's patch or two
COLOUR_SCALE = 0.135  # the difference, in an image from -1 to 1, at which a neighbour counts 1/e


def edge_side(image_side: int) -> int:
    return (image_side + STRIDE - 1) // STRIDE


def follow_edges(probabilities: Tensor, image: Tensor, align_corners: bool) -> Tensor:
    """Along each axis, and at each distance in turn, a pixel takes in its two neighbours' probabilities."""
    even = resize(image.detach(), tuple(STRIDE * edge_side(side) for side in image.shape[2:]), align_corners=False)
    colours = F.avg_pool2d(even, STRIDE)
    size: Any = tuple(torch.sym_max(*sides) for sides in zip(probabilities.shape[2:], colours.shape[2:], strict=True))
    colours = resize(colours, size, align_corners=False).contiguous()
    result = resize(probabilities, size, align_corners).contiguous()
    for distance in DISTANCES:
        for axis in (2, 3):
            difference = (_shifted(colours, axis, distance) - colours).square().mean(1, keepdim=True).sqrt()
            likeness = (-difference / COLOUR_SCALE).exp()
            from_next = likeness * _shifted(result, axis, distance)
            result = result + from_next + _shifted(likeness * result, axis, -distance)
    return result / result.sum(1, keepdim=True)


def _shifted(x: Tensor, axis: int, distance: int) -> Tensor:
    """Each pixel gets the value from `distance` further along the axis, or 0 from beyond the edge."""
    margins = (max(-distance, 0), max(distance, 0))
    padded = F.pad(x, margins if axis == 3 else (0, 0, *margins))
    return padded.narrow(axis, margins[1], x.shape[axis])
