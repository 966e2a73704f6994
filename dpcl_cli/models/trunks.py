"""The paper's three backbones: torchvision's, at output stride 16 when they are dilated."""

from collections.abc import Callable
from typing import Any

import torchvision
from torch import Tensor, nn

IMAGENET_MEAN, IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)

IMAGENET_WEIGHTS = {
    "resnet50": torchvision.models.ResNet50_Weights.IMAGENET1K_V1,
    "mobilenetv2": torchvision.models.MobileNet_V2_Weights.IMAGENET1K_V1,
    "shufflenetv2": torchvision.models.ShuffleNet_V2_X1_0_Weights.IMAGENET1K_V1,
}


class Trunk(nn.Module):
    """Returns the output of each of its stages. The last is the top; two others feed the heads."""

    channels: tuple[int, ...]
    strides: tuple[int, ...]
    """Of the stages, if the trunk is not dilated."""
    low_stage: int
    aux_stage: int = -2
    low_stride: int
    """The feature map z has one pixel for this many of the image, rounded up."""
    window: int | None = None
    """The side of the only input that the trunk takes, if it takes only one."""
    max_pixels: int | None = None
    """The area above which it gets windows of an image, if it has such a limit of its own."""
    is_plain_transformer: bool = False
    blueprint: Any = None
    """What it takes to build the same trunk again, where its name does not say all."""
    mean: tuple[float, ...] = IMAGENET_MEAN
    std: tuple[float, ...] = IMAGENET_STD
    network: Any
    """The classification network, under the names that its published weights have."""

    @property
    def tile(self) -> int:
        """The side of the largest parts into which an image is cut."""
        return self.window or 0

    def blank_image(self) -> Tensor:
        """For a trial pass."""
        side = self.window or 64
        return next(self.parameters()).new_zeros(1, 3, side, side)

    def stages(self) -> list[list[nn.Module]]:
        raise NotImplementedError

    def resume(self, tokens: Tensor, stages: list[int], size: tuple[int, ...]) -> dict[int, Tensor]:
        """Only a `Transformer` can start from the cached outputs of its first stages."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> list[Tensor]:
        outputs = []
        for stage in self.stages():
            for layer in stage:
                x = layer(x)
            outputs.append(x)
        return outputs


def _dilate(stage: nn.Module, every_conv: bool = False) -> None:
    """Remove the stage's stride, and dilate its strided 3×3 convolutions or all of them."""
    for conv in stage.modules():
        if isinstance(conv, nn.Conv2d):
            if conv.kernel_size == (3, 3) and (every_conv or conv.stride == (2, 2)):
                conv.dilation = conv.padding = (2, 2)
            conv.stride = (1, 1)


class ResNet50(Trunk):
    channels, low_stage, low_stride = (256, 512, 1024, 2048), 0, 4
    strides = (4, 8, 16, 32)

    def __init__(self, dilated: bool) -> None:
        super().__init__()
        self.network = torchvision.models.resnet50()
        del self.network.fc
        if dilated:
            _dilate(self.network.layer4, every_conv=True)

    def stages(self) -> list[list[nn.Module]]:
        net = self.network
        return [[net.conv1, net.bn1, net.relu, net.maxpool, net.layer1], [net.layer2], [net.layer3], [net.layer4]]


class MobileNetV2(Trunk):
    channels, low_stage, low_stride = (24, 32, 96, 320, 1280), 1, 8
    strides = (4, 8, 16, 32, 32)

    def __init__(self, dilated: bool) -> None:
        super().__init__()
        self.network = torchvision.models.mobilenet_v2()
        del self.network.classifier
        if dilated:
            _dilate(self.network.features[14])

    def stages(self) -> list[list[nn.Module]]:
        layers = list(self.network.features)
        return [layers[:4], layers[4:7], layers[7:14], layers[14:18], layers[18:]]


class ShuffleNetV2(Trunk):
    channels, low_stage, low_stride = (116, 232, 464, 1024), 0, 8
    strides = (8, 16, 32, 32)

    def __init__(self, dilated: bool) -> None:
        super().__init__()
        self.network = torchvision.models.shufflenet_v2_x1_0()
        del self.network.fc
        if dilated:
            _dilate(self.network.stage4)

    def stages(self) -> list[list[nn.Module]]:
        net = self.network
        return [[net.conv1, net.maxpool, net.stage2], [net.stage3], [net.stage4], [net.conv5]]


PAPER_TRUNKS: dict[str, Callable[[bool], Trunk]] = {
    "resnet50": ResNet50,
    "mobilenetv2": MobileNetV2,
    "shufflenetv2": ShuffleNetV2,
}
