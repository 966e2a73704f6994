"""DeepLabV3+ with an auxiliary head, on any trunk."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dpcl_cli.models.layers import resize
from dpcl_cli.models.trunks import Trunk

ASPP_RATES, PYRAMID_RATES = (6, 12, 18), (1, 2, 3)
LOW_LEVEL_WIDTH = 48


class Segmentation(NamedTuple):
    z: Tensor
    """What the contrastive losses and the prototypes see: the decoder's features, or an embedding of them."""
    logits: Tensor
    """At z's size, or from a detail head at the image's."""
    aux_logits: Tensor | None
    """In training only."""


def _conv_norm_relu(inputs: int, outputs: int, kernel: int, dilation: int = 1, bias: bool = False) -> list[nn.Module]:
    conv = nn.Conv2d(inputs, outputs, kernel, padding=dilation * (kernel // 2), dilation=dilation, bias=bias)
    return [conv, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]


class Aspp(nn.Module):
    def __init__(self, inputs: int, width: int, rates: tuple[int, ...]) -> None:
        super().__init__()
        self.pooled = nn.Sequential(*_conv_norm_relu(inputs, width, 1))
        self.branches = nn.ModuleList(
            nn.Sequential(*_conv_norm_relu(inputs, width, kernel, rate))
            for kernel, rate in [(1, 1), *((3, rate) for rate in rates)]
        )
        self.merge = nn.Sequential(*_conv_norm_relu((len(self.branches) + 1) * width, width, 1))

    def forward(self, x: Tensor) -> Tensor:
        maps = [branch(x) for branch in self.branches]
        pooled = self.pooled(x.mean((2, 3), keepdim=True)).expand_as(maps[0])
        # One input in another layout would take the whole concatenation out of channels-last.
        return self.merge(torch.cat([pooled.contiguous(memory_format=torch.channels_last), *maps], 1))


class DetailHead(nn.Module):
    """A correction to the upsampled logits of each pixel, from the image itself and z.

    It works at half the size, on the four pixels of a square at once, and starts as no correction.
    """

    def __init__(self, z_width: int, width: int, class_count: int) -> None:
        super().__init__()
        self.from_image = nn.Sequential(nn.Conv2d(3, width, 6, 2, padding=2, bias=False), nn.BatchNorm2d(width))
        self.from_z = nn.Conv2d(z_width, width, 1)
        output = nn.Conv2d(width, 4 * class_count, 1)
        for parameter in output.parameters():
            nn.init.zeros_(parameter)
        self.refine = nn.Sequential(nn.ReLU(inplace=True), *_conv_norm_relu(width, width, 3), output)

    def forward(self, image: Tensor, z: Tensor) -> Tensor:
        edges = self.from_image(F.pad(image, (0, 1, 0, 1), mode="replicate"))  # so that an odd side is covered
        squares = self.refine(edges + resize(self.from_z(z), edges.shape[2:], align_corners=False))
        return F.pixel_shuffle(squares, 2)[:, :, : image.shape[2], : image.shape[3]]


class DeepLabV3Plus(nn.Module):
    """Takes images in [-1, 1]. With `normalise`, it first brings them to the statistics that the trunk expects.

    As a `pyramid`, it adds the stages between the top and the low level to ASPP's output on the way up.
    """

    input_gain: Tensor
    input_offset: Tensor
    prototypes: Tensor
    prototype_batches: Tensor

    def __init__(
        self,
        trunk: Trunk,
        class_count: int,
        width: int,
        normalise: bool,
        pyramid: bool,
        detail_width: int = 0,
        embed: bool = False,
    ) -> None:
        super().__init__()
        mean, std = torch.tensor([trunk.mean, trunk.std] if normalise else [(0.5,) * 3] * 2)[:, :, None, None]
        self.register_buffer("input_gain", 0.5 / std)
        self.register_buffer("input_offset", (0.5 - mean) / std)
        self.register_buffer("prototypes", torch.zeros(class_count, width))
        self.register_buffer("prototype_batches", torch.zeros(class_count, dtype=torch.int64))
        self.trunk = trunk
        # With aligned corners a map's offset depends on the image's size, which matters at stride 32 on small crops.
        self.align_corners = not pyramid
        self.aspp = Aspp(trunk.channels[-1], width, PYRAMID_RATES if pyramid else ASPP_RATES)
        between = reversed(range(trunk.low_stage + 1, len(trunk.channels) - 1)) if pyramid else ()
        self.skips = nn.ModuleDict(
            {str(stage): nn.Sequential(*_conv_norm_relu(trunk.channels[stage], width, 1)) for stage in between}
        )
        self.low_level = nn.Sequential(*_conv_norm_relu(trunk.channels[trunk.low_stage], LOW_LEVEL_WIDTH, 1))
        self.decoder = nn.Sequential(
            *_conv_norm_relu(LOW_LEVEL_WIDTH + width, width, 3), *_conv_norm_relu(width, width, 3)
        )
        self.classifier = nn.Conv2d(width, class_count, 1)
        self.auxiliary = nn.Sequential(
            *_conv_norm_relu(trunk.channels[trunk.aux_stage], 2 * width, 3, bias=True),
            nn.Dropout2d(0.1),
            nn.Conv2d(2 * width, class_count, 1),
        )
        for name, conv in self.named_modules():
            if isinstance(conv, nn.Conv2d) and not name.startswith("trunk."):
                nn.init.kaiming_normal_(conv.weight, nonlinearity="relu")
                if conv.bias is not None:
                    nn.init.zeros_(conv.bias)
        self.detail = DetailHead(width, detail_width, class_count) if detail_width else None
        layers = (nn.Conv2d(width, width, 1), nn.ReLU(inplace=True), nn.Conv2d(width, width, 1)) if embed else ()
        self.embedding = nn.Sequential(*layers)

    def feature_side(self, image_side: int) -> int:
        return (image_side + self.trunk.low_stride - 1) // self.trunk.low_stride

    def output_side(self, image_side: int) -> int:
        return image_side if self.detail else self.feature_side(image_side)

    def resize(self, x: Tensor, size: tuple[int, ...]) -> Tensor:
        """As the network resizes its own maps; so must its outputs be."""
        return resize(x, size, self.align_corners)

    def forward(self, image: Tensor) -> Segmentation:
        stages = self.trunk(image * self.input_gain + self.input_offset)
        size = (self.feature_side(image.shape[2]), self.feature_side(image.shape[3]))
        low = self.resize(self.low_level(stages[self.trunk.low_stage]), size)
        context = self.aspp(stages[-1])
        for stage, skip in self.skips.items():
            context = skip(stages[int(stage)]) + self.resize(context, stages[int(stage)].shape[2:])
        z = self.decoder(torch.cat([low, self.resize(context, size)], 1))
        aux_logits = self.auxiliary(stages[self.trunk.aux_stage]) if self.training else None
        logits = self.classifier(z)
        if self.detail:
            logits = self.resize(logits, image.shape[2:]) + self.detail(image, z)
        return Segmentation(self.embedding(z), logits, aux_logits)
