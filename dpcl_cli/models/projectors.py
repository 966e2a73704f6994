"""The two projectors. Both map images in [-1, 1] to such images, and are restyled between encoder and decoder."""

from torch import Tensor, nn

from dpcl_cli.models.layers import FewOutputConv, InstanceNorm, ReflectingConv, resize_planes


class Projector(nn.Module):
    side_multiple = 4
    max_gain: float | None = None
    """Of the restyling."""

    def encode(self, image: Tensor) -> Tensor:
        raise NotImplementedError

    def decode(self, features: Tensor) -> Tensor:
        raise NotImplementedError


class Residual(nn.Sequential):
    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input).add_(input)


class FloatTanh(nn.Module):
    """An output on the bfloat16 grid would lose any small step of adaptation when the segmenter rounds it again."""

    def forward(self, x: Tensor) -> Tensor:
        return x.float().tanh()


def _halving(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, stride=2, padding=1)


def _doubling(inputs: int, outputs: int) -> nn.ConvTranspose2d:
    return nn.ConvTranspose2d(inputs, outputs, 3, stride=2, padding=1, output_padding=1)


def _normed(conv: nn.Module) -> tuple[nn.Module, ...]:
    return conv, InstanceNorm(), nn.ReLU(inplace=True)


class PaperProjector(Projector):
    """The CycleGAN generator, cut after its first downsampling."""

    def __init__(self, width: int = 64, blocks: int = 9) -> None:
        super().__init__()
        deep = 4 * width
        self.encoder = nn.Sequential(*_normed(ReflectingConv(3, width, 7)), *_normed(_halving(width, 2 * width)))
        self.decoder = nn.Sequential(
            *_normed(_halving(2 * width, deep)),
            *(
                Residual(*_normed(ReflectingConv(deep, deep, 3)), ReflectingConv(deep, deep, 3), InstanceNorm())
                for _ in range(blocks)
            ),
            *_normed(_doubling(deep, 2 * width)),
            *_normed(_doubling(2 * width, width)),
            FewOutputConv(width, 3, 7),
            FloatTanh(),
        )

    def encode(self, image: Tensor) -> Tensor:
        return self.encoder(image)

    def decode(self, features: Tensor) -> Tensor:
        return self.decoder(features)


class LiteProjector(Projector):
    """Keeps detail: the style is the image's own RGB statistics, and a small network only corrects the result.

    It predicts a gain and an offset at a quarter of the size, and starts as the identity.
    """

    def __init__(self, width: int = 16, blocks: int = 2) -> None:
        super().__init__()
        deep = 2 * width
        output = nn.Conv2d(deep, 6, 1)
        for parameter in output.parameters():
            nn.init.zeros_(parameter)
        self.correction = nn.Sequential(
            _halving(3, width),
            nn.ReLU(inplace=True),
            _halving(width, deep),
            nn.ReLU(inplace=True),
            *(Residual(*_normed(ReflectingConv(deep, deep, 3)), ReflectingConv(deep, deep, 3)) for _ in range(blocks)),
            output,
        )

    def encode(self, image: Tensor) -> Tensor:
        # Three channels innermost would leave the vector lanes idle. The copy pays even for the statistics alone.
        return image.contiguous()

    def decode(self, features: Tensor) -> Tensor:
        gain, offset = resize_planes(self.correction(features).float(), features.shape[2:], False).chunk(2, 1)
        return (features + offset).addcmul_(features, gain).clamp(-1, 1)
