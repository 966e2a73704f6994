"""One style for a whole scene. Measured window by window, a lake would be drawn as bright as a roof."""

import copy
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from dpcl_cli.data.files.images import resize_image
from dpcl_cli.data.files.scenes import Scene
from dpcl_cli.engine.inference.predictor import Projection
from dpcl_cli.method.projection import encode, project_to_source
from dpcl_cli.method.style import Style, style_of
from dpcl_cli.models.layers import NORM_EPSILON, InstanceNorm

PATCH, PATCHES_ACROSS = 64, 12


class HeldNorm(nn.Module):
    """An instance norm that keeps the statistics of its first input."""

    style: Style | None = None

    def forward(self, x: Tensor) -> Tensor:
        self.style = self.style or style_of(x, correction=0)
        mean, variance = (statistic[:, :, None, None] for statistic in self.style)
        return ((x - mean) * (variance + NORM_EPSILON).rsqrt()).to(x.dtype)


def held_to(scene: Scene, scale: float, projection: Projection) -> Projection:
    """A projection that takes all its statistics from the scene, whichever window it is given."""
    assert projection.projector is not None
    projector, sample = copy.deepcopy(projection.projector), projection.upload(patchwork(scene, scale)[None])
    for name, layer in list(projector.named_modules()):
        if isinstance(layer, InstanceNorm):
            projector.set_submodule(name, HeldNorm())
    with torch.no_grad(), projection.compute.autocast():
        style = style_of(encode(projector, sample))
        project_to_source(projector, sample, projection.centres, style)
    return replace(projection, projector=projector, style=style)


def patchwork(scene: Scene, scale: float) -> np.ndarray:
    """A square of patches from across the scene's data. Unlike a reduced picture, it keeps the texture."""
    side = min(math.ceil(PATCH / scale), *scene.size)
    tops, lefts = (_spread(length - side, min(length // side, PATCHES_ACROSS)) for length in scene.size)
    patches, shares = [], []
    for top in tops:
        pixels, valid = scene.read(top, top + side)
        patches += [resize_image(pixels[:, left : left + side].copy(), (PATCH, PATCH)) for left in lefts]
        shares += [1 if valid is None else valid[:, left : left + side].mean() for left in lefts]
    fullest = [patch for patch, share in zip(patches, shares, strict=True) if share == max(shares)]
    across = math.isqrt(len(fullest))
    chosen = [fullest[index] for index in _spread(len(fullest) - 1, across**2)]
    return np.vstack([np.hstack(chosen[first : first + across]) for first in range(0, len(chosen), across)])


def _spread(last: int, count: int) -> list[int]:
    return np.linspace(0, last, count).round().astype(int).tolist()
