"""The small parts that the decoders share."""

import torch.nn.functional as F
from torch import Tensor, nn

from dpcl_cli.models.layers import resize


def conv_norm_relu(
    inputs: int, outputs: int, kernel: int, dilation: int = 1, bias: bool = False, stride: int = 1
) -> list[nn.Module]:
    conv = nn.Conv2d(inputs, outputs, kernel, stride, dilation * ((kernel - 1) // 2), dilation, bias=bias)
    return [conv, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]


def embedding_head(width: int) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(width, width, 1), nn.ReLU(inplace=True), nn.Conv2d(width, width, 1))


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
        self.refine = nn.Sequential(nn.ReLU(inplace=True), *conv_norm_relu(width, width, 3), output)

    def forward(self, image: Tensor, z: Tensor) -> Tensor:
        edges = self.from_image(F.pad(image, (0, 1, 0, 1), mode="replicate"))  # so that an odd side is covered
        squares = self.refine(edges + resize(self.from_z(z), edges.shape[2:], align_corners=False))
        return F.pixel_shuffle(squares, 2)[:, :, : image.shape[2], : image.shape[3]]
