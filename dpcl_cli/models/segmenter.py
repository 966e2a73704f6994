"""What every segmenter has: a trunk, the prototypes, and the same outputs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dpcl_cli.models.heads import DetailHead
from dpcl_cli.models.layers import resize
from dpcl_cli.models.trunks import Trunk

Stages = Sequence[Tensor] | Mapping[int, Tensor]


class Segmentation(NamedTuple):
    z: Tensor
    """What the contrastive losses and the prototypes see: the decoder's features, or an embedding of them."""
    logits: Tensor
    """At a fraction of the image's size, or from a detail head at its own."""
    aux_logits: Tensor | None
    """Those of a second head. Outside training, only if they belong in the prediction."""


class Segmenter(nn.Module):
    """Takes images in [-1, 1]. With `normalise`, it first brings them to the statistics that the trunk expects."""

    input_gain: Tensor
    input_offset: Tensor
    prototypes: Tensor
    prototype_batches: Tensor
    align_corners: bool
    stride: int
    """The logits have one pixel for this many of the image, rounded up, unless there is a detail head."""
    stages_read: list[int]
    """Those of the trunk's stages that the decoder takes."""
    detail: DetailHead | None
    embedding: nn.Sequential

    def __init__(self, trunk: Trunk, class_count: int, z_width: int, normalise: bool) -> None:
        super().__init__()
        mean, std = torch.tensor([trunk.mean, trunk.std] if normalise else [(0.5,) * 3] * 2)[:, :, None, None]
        self.register_buffer("input_gain", 0.5 / std)
        self.register_buffer("input_offset", (0.5 - mean) / std)
        self.register_buffer("prototypes", torch.zeros(class_count, z_width))
        self.register_buffer("prototype_batches", torch.zeros(class_count, dtype=torch.int64))
        self.trunk = trunk

    def feature_side(self, image_side: int) -> int:
        """Of z."""
        return self.coarse_side(image_side)

    def feature_pixels(self, image_side: int) -> list[int]:
        """The image's rows, or columns, whose labels z's pixels get: those that torch's nearest resizing keeps."""
        side = self.feature_side(image_side)
        return [index * image_side // side for index in range(side)]

    def output_side(self, image_side: int) -> int:
        """Of the logits."""
        return image_side if self.detail else self.coarse_side(image_side)

    def coarse_side(self, image_side: int) -> int:
        return (image_side + self.stride - 1) // self.stride

    def resize(self, x: Tensor, size: tuple[int, ...]) -> Tensor:
        """As the network resizes its own maps; so must its outputs be."""
        return resize(x, size, self.align_corners)

    def normalised(self, image: Tensor) -> Tensor:
        return image * self.input_gain + self.input_offset

    def cached_stages(self, frozen_count: int) -> list[int]:
        """Of so many frozen stages, those whose outputs the later stages and the decoder need."""
        return sorted({frozen_count - 1, *(stage for stage in self.stages_read if stage < frozen_count)})

    def forward(self, image: Tensor, tokens: Tensor | None = None, frozen_count: int = 0) -> Segmentation:
        """A transformer skips its first blocks if it gets the `tokens` of their `cached_stages`."""
        if tokens is None:
            return self.decode(image, self.trunk(self.normalised(image)))
        return self.decode(image, self.trunk.resume(tokens, self.cached_stages(frozen_count), image.shape[2:]))

    def decode(self, image: Tensor, stages: Stages) -> Segmentation:
        raise NotImplementedError
