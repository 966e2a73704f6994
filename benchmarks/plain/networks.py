"""The projector and DeepLabV3+, with their tensors in the same order as the package's."""

import torch
import torch.nn.functional as F
import torchvision
from torch import Tensor, nn


def normed(conv: nn.Conv2d | nn.ConvTranspose2d) -> list[nn.Module]:
    return [conv, nn.InstanceNorm2d(conv.out_channels), nn.ReLU(inplace=True)]


class ResidualBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        first, second = (nn.Conv2d(width, width, 3) for _ in range(2))
        pad = nn.ReflectionPad2d(1)
        self.body = nn.Sequential(pad, *normed(first), pad, second, nn.InstanceNorm2d(width))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.body(x)


class Projector(nn.Module):
    def __init__(self, width: int = 64, blocks: int = 9) -> None:
        super().__init__()
        self.encoder = nn.Sequential(
            nn.ReflectionPad2d(3), *normed(nn.Conv2d(3, width, 7)), *normed(nn.Conv2d(width, 2 * width, 3, 2, 1))
        )
        self.decoder = nn.Sequential(
            *normed(nn.Conv2d(2 * width, 4 * width, 3, 2, 1)),
            *(ResidualBlock(4 * width) for _ in range(blocks)),
            *normed(nn.ConvTranspose2d(4 * width, 2 * width, 3, 2, 1, 1)),
            *normed(nn.ConvTranspose2d(2 * width, width, 3, 2, 1, 1)),
            nn.ReflectionPad2d(3),
            nn.Conv2d(width, 3, 7),
            nn.Tanh(),
        )

    def to_clean(self, augmented: Tensor, clean: Tensor) -> Tensor:
        style = self.encoder(clean)
        return self._decode(self.encoder(augmented), style.mean((2, 3)), style.var((2, 3)))

    def to_source(self, image: Tensor, mean_centres: Tensor, variance_centres: Tensor) -> Tensor:
        features = self.encoder(image)
        mean = mean_centres[torch.cdist(features.mean((2, 3)), mean_centres).argmin(1)]
        variance = variance_centres[torch.cdist(features.var((2, 3)), variance_centres).argmin(1)]
        return self._decode(features, mean, variance)

    def _decode(self, features: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        normalised = (features - features.mean((2, 3), keepdim=True)) / features.std((2, 3), keepdim=True)
        return self.decoder(normalised * variance.sqrt()[:, :, None, None] + mean[:, :, None, None])


def trunk_parts(backbone: str) -> tuple[list[nn.Module], tuple[int, int, int]]:
    """The layers up to the low-level input, on to the auxiliary input and on to the top, and their channels."""
    if backbone == "resnet50":
        net = torchvision.models.resnet50()
        stem = nn.Sequential(net.conv1, net.bn1, net.relu, net.maxpool, net.layer1)
        parts, channels = [stem, nn.Sequential(net.layer2, net.layer3), net.layer4], (256, 1024, 2048)
        dilated = [block.conv2 for block in net.layer4]
        net.layer4[0].downsample[0].stride = (1, 1)
    elif backbone == "mobilenetv2":
        features = torchvision.models.mobilenet_v2().features
        parts, channels = [features[:7], features[7:18], features[18:]], (32, 320, 1280)
        dilated = [features[14].conv[1][0]]
    else:
        net = torchvision.models.shufflenet_v2_x1_0()
        stem = nn.Sequential(net.conv1, net.maxpool, net.stage2)
        parts, channels = [stem, nn.Sequential(net.stage3, net.stage4), net.conv5], (116, 464, 1024)
        dilated = [net.stage4[0].branch1[0], net.stage4[0].branch2[3]]
    for conv in dilated:
        conv.stride, conv.dilation, conv.padding = (1, 1), (2, 2), (2, 2)
    return parts, channels


def block(inputs: int, outputs: int, kernel: int, rate: int = 1, bias: bool = False) -> nn.Sequential:
    conv = nn.Conv2d(inputs, outputs, kernel, padding="same", dilation=rate, bias=bias)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


def upsample(x: Tensor, size: tuple[int, ...]) -> Tensor:
    return F.interpolate(x, size, mode="bilinear", align_corners=True)


class Segmenter(nn.Module):
    def __init__(self, backbone: str, classes: int = 19, width: int = 256) -> None:
        super().__init__()
        parts, (low, aux, top) = trunk_parts(backbone)
        self.trunk = nn.ModuleList(parts)
        self.pooled = block(top, width, 1)
        self.atrous = nn.ModuleList([block(top, width, 1), *(block(top, width, 3, rate) for rate in (6, 12, 18))])
        self.merge = block(5 * width, width, 1)
        self.reduce = block(low, 48, 1)
        self.decoder = nn.Sequential(block(48 + width, width, 3), block(width, width, 3))
        self.classifier = nn.Conv2d(width, classes, 1)
        self.auxiliary = nn.Sequential(
            block(aux, 2 * width, 3, bias=True), nn.Dropout2d(0.1), nn.Conv2d(2 * width, classes, 1)
        )

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        low = self.trunk[0](image)
        middle = self.trunk[1](low)
        top = self.trunk[2](middle)
        pooled = upsample(self.pooled(F.adaptive_avg_pool2d(top, 1)), top.shape[2:])
        context = self.merge(torch.cat([pooled, *(branch(top) for branch in self.atrous)], 1))
        z = self.decoder(torch.cat([self.reduce(low), upsample(context, low.shape[2:])], 1))
        return z, self.classifier(z), self.auxiliary(middle) if self.training else None


def predict(segmenter: Segmenter, prototypes: Tensor, image: Tensor) -> Tensor:
    z, logits, _ = segmenter(image)
    distances = torch.cdist(z.flatten(2).transpose(1, 2), prototypes[None]).transpose(1, 2).reshape(logits.shape)
    return upsample((logits.softmax(1) + (-distances).softmax(1)) / 2, image.shape[2:]).argmax(1)
