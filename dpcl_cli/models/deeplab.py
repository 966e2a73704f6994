"""DeepLabV3+ with an auxiliary head, on any trunk."""

import torch
from torch import Tensor, nn

from dpcl_cli.models.heads import DetailHead, conv_norm_relu, embedding_head
from dpcl_cli.models.segmenter import Segmentation, Segmenter, Stages
from dpcl_cli.models.trunks import Trunk

ASPP_RATES, PYRAMID_RATES = (6, 12, 18), (1, 2, 3)
LOW_LEVEL_WIDTH = 48


class Aspp(nn.Module):
    def __init__(self, inputs: int, width: int, rates: tuple[int, ...]) -> None:
        super().__init__()
        self.pooled = nn.Sequential(*conv_norm_relu(inputs, width, 1))
        self.branches = nn.ModuleList(
            nn.Sequential(*conv_norm_relu(inputs, width, kernel, rate))
            for kernel, rate in [(1, 1), *((3, rate) for rate in rates)]
        )
        self.merge = nn.Sequential(*conv_norm_relu((len(self.branches) + 1) * width, width, 1))

    def forward(self, x: Tensor) -> Tensor:
        maps = [branch(x) for branch in self.branches]
        pooled = self.pooled(x.mean((2, 3), keepdim=True)).expand_as(maps[0])
        # One input in another layout would take the whole concatenation out of channels-last.
        return self.merge(torch.cat([pooled.contiguous(memory_format=torch.channels_last), *maps], 1))


class DeepLabV3Plus(Segmenter):
    """As a `pyramid`, it adds the stages between the top and the low level to ASPP's output on the way up."""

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
        super().__init__(trunk, class_count, width, normalise)
        self.stride = trunk.low_stride
        # With aligned corners a map's offset depends on the image's size, which matters at stride 32 on small crops.
        self.align_corners = not pyramid
        self.aspp = Aspp(trunk.channels[-1], width, PYRAMID_RATES if pyramid else ASPP_RATES)
        between = reversed(range(trunk.low_stage + 1, len(trunk.channels) - 1)) if pyramid else ()
        self.skips = nn.ModuleDict(
            {str(stage): nn.Sequential(*conv_norm_relu(trunk.channels[stage], width, 1)) for stage in between}
        )
        self.low_level = nn.Sequential(*conv_norm_relu(trunk.channels[trunk.low_stage], LOW_LEVEL_WIDTH, 1))
        self.decoder = nn.Sequential(
            *conv_norm_relu(LOW_LEVEL_WIDTH + width, width, 3), *conv_norm_relu(width, width, 3)
        )
        self.classifier = nn.Conv2d(width, class_count, 1)
        self.auxiliary = nn.Sequential(
            *conv_norm_relu(trunk.channels[trunk.aux_stage], 2 * width, 3, bias=True),
            nn.Dropout2d(0.1),
            nn.Conv2d(2 * width, class_count, 1),
        )
        for name, conv in self.named_modules():
            if isinstance(conv, nn.Conv2d) and not name.startswith("trunk."):
                nn.init.kaiming_normal_(conv.weight, nonlinearity="relu")
                if conv.bias is not None:
                    nn.init.zeros_(conv.bias)
        self.detail = DetailHead(width, detail_width, class_count) if detail_width else None
        self.embedding = embedding_head(width) if embed else nn.Sequential()
        self.top_stage = len(trunk.channels) - 1
        self.stages_read = [trunk.low_stage, *map(int, self.skips), trunk.aux_stage, self.top_stage]

    def decode(self, image: Tensor, stages: Stages) -> Segmentation:
        size = (self.feature_side(image.shape[2]), self.feature_side(image.shape[3]))
        low = self.resize(self.low_level(stages[self.trunk.low_stage]), size)
        context = self.aspp(stages[self.top_stage])
        for stage, skip in self.skips.items():
            context = skip(stages[int(stage)]) + self.resize(context, stages[int(stage)].shape[2:])
        z = self.decoder(torch.cat([low, self.resize(context, size)], 1))
        aux_logits = self.auxiliary(stages[self.trunk.aux_stage]) if self.training else None
        logits = self.classifier(z)
        if self.detail:
            logits = self.resize(logits, image.shape[2:]) + self.detail(image, z)
        return Segmentation(self.embedding(z), logits, aux_logits)
