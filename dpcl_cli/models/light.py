"""The light decoder, for a backbone whose features already tell the classes apart."""

import torch
from torch import Tensor, nn

from dpcl_cli.models.heads import DetailHead, conv_norm_relu, embedding_head
from dpcl_cli.models.segmenter import Segmentation, Segmenter, Stages
from dpcl_cli.models.trunks import Trunk


class LightSegmenter(Segmenter):
    """z is the trunk's last stage, and the auxiliary head is a linear classifier on it.

    That head has little room to learn the source's look, and so carries over to other domains. The main logits add a
    correction to it from a few convolutions of the image, which find the outlines. A prediction averages the two.
    """

    align_corners, stride = False, 4

    def __init__(
        self, trunk: Trunk, class_count: int, width: int, normalise: bool, detail_width: int = 0, embed: bool = False
    ) -> None:
        super().__init__(trunk, class_count, trunk.channels[-1], normalise)
        self.stages_read = sorted({trunk.low_stage, len(trunk.channels) - 1})
        self.auxiliary = nn.Conv2d(trunk.channels[-1], class_count, 1)
        nn.init.zeros_(self.auxiliary.weight)
        self.from_image = nn.Sequential(
            *conv_norm_relu(3, width, 6, stride=2),
            *conv_norm_relu(width, width, 4, stride=2),
            *conv_norm_relu(width, width, 3),
        )
        channels = sum(trunk.channels[stage] for stage in self.stages_read)
        self.from_trunk = nn.Sequential(nn.Dropout2d(0.1), nn.Conv2d(channels, width, 1))
        self.decoder = nn.Sequential(nn.ReLU(inplace=True), *conv_norm_relu(width, width, 3))
        self.classifier = nn.Conv2d(width, class_count, 1)
        self.detail = DetailHead(width, detail_width, class_count) if detail_width else None
        self.embedding = embedding_head(trunk.channels[-1]) if embed else nn.Sequential()

    def feature_side(self, image_side: int) -> int:
        return (image_side + self.trunk.strides[-1] - 1) // self.trunk.strides[-1]

    def feature_pixels(self, image_side: int) -> list[int]:
        """The centres, as a patch's corner is often of another class."""
        side = self.feature_side(image_side)
        return [(2 * index + 1) * image_side // (2 * side) for index in range(side)]

    def decode(self, image: Tensor, stages: Stages) -> Segmentation:
        grid = (self.feature_side(image.shape[2]), self.feature_side(image.shape[3]))
        maps = [self.resize(stages[stage], grid) for stage in self.stages_read]
        # Stretched, as the trunk's input and the result are. Padding would shift the outlines against both.
        even = self.resize(image, tuple(self.stride * self.coarse_side(side) for side in image.shape[2:]))
        edges = self.from_image(even)
        features = self.decoder(edges + self.resize(self.from_trunk(torch.cat(maps, 1)), edges.shape[2:]))
        linear = self.resize(self.auxiliary(maps[-1]), edges.shape[2:])
        logits = linear + self.classifier(features)
        if self.detail:
            logits = self.resize(self.resize(logits, even.shape[2:]) + self.detail(even, features), image.shape[2:])
        return Segmentation(self.embedding(maps[-1]), logits, linear)
