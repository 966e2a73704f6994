"""Source domain projection: style statistics, restyling (Eq. 1 and 2) and the nearest centres (Eq. 4)."""

from typing import NamedTuple

import torch
from torch import Tensor

# Real variances are near 0.3, so this floor leaves them exact. It keeps a flat frame's rounding noise small.
MIN_VARIANCE = 1e-6


class Style(NamedTuple):
    """Per-channel statistics, one row per image or per centre."""

    mean: Tensor
    variance: Tensor


def style_of(features: Tensor, correction: int = 1) -> Style:
    """The mean and variance of each image and channel, in float32. The variance is unbiased by default."""
    centred = features.to(torch.float32, copy=True)
    mean = centred.mean((2, 3), keepdim=True)
    count = features.shape[2] * features.shape[3]
    return Style(mean.flatten(1), centred.sub_(mean).square_().sum((2, 3)) / (count - correction))


def restyle(features: Tensor, own: Style, wanted: Style, max_gain: float | None = None) -> Tensor:
    """Eq. 1 and 2: replace the features' own statistics with the wanted ones."""
    gain = (wanted.variance.clamp_min(MIN_VARIANCE) / own.variance.clamp_min(MIN_VARIANCE)).sqrt()
    if max_gain:
        gain = gain.clamp(1 / max_gain, max_gain)
    offset = wanted.mean - own.mean * gain
    return torch.addcmul(offset[:, :, None, None], features, gain[:, :, None, None])


def nearest_centres(style: Style, centres: Style) -> Style:
    """Eq. 4: the nearest mean centre and, chosen apart from it, the nearest variance centre."""
    return Style(*(options[nearest_index(rows, options)] for rows, options in zip(style, centres, strict=True)))


def nearest_index(rows: Tensor, options: Tensor) -> Tensor:
    return (rows[:, None] - options).square().sum(-1).argmin(1)
