"""DeepLabV3+ with an auxiliary head, on any trunk."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from dpcl_cli.models.layers import resize
from dpcl_cli.models.trunks import Trunk

ASPP_RATES = (6, 12, 18)
LOW_LEVEL_WIDTH = 48


class Segmentation(NamedTuple):
    z: Tensor
    logits: Tensor
    """At z's size."""
    aux_logits: Tensor | None
    """In training only."""


def _conv_norm_relu(inputs: int, outputs: int, kernel: int, dilation: int = 1, bias: bool = False) -> list[nn.Module]:
    conv = nn.Conv2d(inputs, outputs, kernel, padding=dilation * (kernel // 2), dilation=dilation, bias=bias)
    return [conv, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]


class Aspp(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.pooled = nn.Sequential(*_conv_norm_relu(inputs, width, 1))
        self.branches = nn.ModuleList(
            nn.Sequential(*_conv_norm_relu(inputs, width, kernel, rate))
            for kernel, rate in [(1, 1), *((3, rate) for rate in ASPP_RATES)]
        )
        self.merge = nn.Sequential(*_conv_norm_relu((len(self.branches) + 1) * width, width, 1))

    def forward(self, x: Tensor) -> Tensor:
        maps = [branch(x) for branch in self.branches]
        pooled = self.pooled(x.mean((2, 3), keepdim=True)).expand_as(maps[0])
        # One input in another layout would take the whole concatenation out of channels-last.
        return self.merge(torch.cat([pooled.contiguous(memory_format=torch.channels_last), *maps], 1))


class DeepLabV3Plus(nn.Module):
    """Takes images in [-1, 1]. With `normalise`, it first brings them to the statistics that the trunk expects."""

    input_gain: Tensor
    input_offset: Tensor
    prototypes: Tensor
    prototype_batches: Tensor

    def __init__(self, trunk: Trunk, class_count: int, width: int = 256, normalise: bool = False) -> None:
        super().__init__()
        mean, std = torch.tensor([trunk.mean, trunk.std] if normalise else [(0.5,) * 3] * 2)[:, :, None, None]
        self.register_buffer("input_gain", 0.5 / std)
        self.register_buffer("input_offset", (0.5 - mean) / std)
        self.register_buffer("prototypes", torch.zeros(class_count, width))
        self.register_buffer("prototype_batches", torch.zeros(class_count, dtype=torch.int64))
        self.trunk = trunk
        self.aspp = Aspp(trunk.channels[-1], width)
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

    def feature_side(self, image_side: int) -> int:
        return (image_side + self.trunk.low_stride - 1) // self.trunk.low_stride

    def forward(self, image: Tensor) -> Segmentation:
        stages = self.trunk(image * self.input_gain + self.input_offset)
        size = (self.feature_side(image.shape[2]), self.feature_side(image.shape[3]))
        low = self.low_level(stages[self.trunk.low_stage])
        if torch.compiler.is_exporting() or low.shape[2:] != size:
            low = resize(low, size)
        z = self.decoder(torch.cat([low, resize(self.aspp(stages[-1]), size)], 1))
        aux_logits = self.auxiliary(stages[self.trunk.aux_stage]) if self.training else None
        return Segmentation(z, self.classifier(z), aux_logits)
