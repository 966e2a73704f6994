"""Layers that compute what torch's own do, faster on channels-last tensors."""

from contextlib import AbstractContextManager, nullcontext
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

NORM_EPSILON = 1e-5


class InstanceNorm(nn.Module):
    """Instance norm without affine parameters."""

    def forward(self, x: Tensor) -> Tensor:
        if torch.compiler.is_exporting():
            return F.instance_norm(x, eps=NORM_EPSILON)
        if x.device.type == "cpu":
            # Unlike instance_norm, this kernel keeps the channels-last layout.
            return F.group_norm(x, x.shape[1], eps=NORM_EPSILON)
        # On CUDA both of those leave channels-last and half precision; batch norm of one image does neither.
        return torch.cat([F.batch_norm(one, None, None, training=True, eps=NORM_EPSILON) for one in x.split(1)])


class ReflectingConv(nn.Conv2d):
    """A convolution that keeps the size by mirroring the edges."""

    def __init__(self, inputs: int, outputs: int, kernel: int) -> None:
        super().__init__(inputs, outputs, kernel)

    def pad(self, x: Tensor) -> Tensor:
        margins = (self.kernel_size[0] // 2,) * 4
        # Padded as a volume, the tensor stays channels-last on every device.
        with _own_precision(x):
            return F.pad(x.permute(0, 2, 3, 1)[:, None], (0, 0, *margins), "reflect")[:, 0].permute(0, 3, 1, 2)

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(self.pad(input))


class FewOutputConv(ReflectingConv):
    """For a few output channels, which alone would leave most vector lanes idle.

    It computes a square of neighbouring pixels at once, as the channels of one strided convolution.
    """

    SQUARE = 4

    def forward(self, input: Tensor) -> Tensor:
        side, last = self.SQUARE, self.SQUARE - 1
        if torch.compiler.is_exporting() or input.shape[2] % side or input.shape[3] % side:
            return super().forward(input)
        assert self.bias is not None
        shifted = [F.pad(self.weight, (x, last - x, y, last - y)) for y in range(side) for x in range(side)]
        weight, bias = torch.stack(shifted, 1).flatten(0, 1), self.bias.repeat_interleave(side * side)
        return F.pixel_shuffle(F.conv2d(self.pad(input), weight, bias, stride=side), side)


def resize(x: Tensor, size: tuple[int, ...], align_corners: bool) -> Tensor:
    if not torch.compiler.is_exporting() and x.shape[2:] == tuple(size):
        return x
    # CUDA's backward pass adds up in the tensor's own type, so there autocast is right to raise it.
    with nullcontext() if x.is_cuda and x.requires_grad else _own_precision(x):
        return F.interpolate(x, size, mode="bilinear", align_corners=align_corners)


def _own_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Autocast would pad and resample in float32, and copy the tensor there and back."""
    mixed = x.device.type in ("cpu", "cuda") and torch.is_autocast_enabled(x.device.type)
    return torch.autocast(x.device.type, enabled=False) if mixed else nullcontext()


def fold_batch_norms(module: nn.Module) -> None:
    """Merge each batch norm into the convolution before it, in place. For a module in evaluation mode.

    Only torchvision's and this package's modules are known to call their children in the order they list them.
    """
    children = list(module.named_children())
    if isinstance(module, nn.Sequential) or type(module).__module__.startswith("torchvision."):
        for (conv_name, conv), (norm_name, norm) in pairwise(children):
            if type(conv) is nn.Conv2d and type(norm) is nn.BatchNorm2d:
                setattr(module, conv_name, fuse_conv_bn_eval(conv, norm))
                setattr(module, norm_name, nn.Identity())
    for _, child in children:
        fold_batch_norms(child)


def synchronise_batch_norms(network: nn.Module) -> nn.Module:
    """Share batch statistics between devices. torch's converter would drop the activation inside timm's norms."""
    if any(type(module).__module__.startswith("timm.") for module in network.modules()):
        from timm.layers import convert_sync_batchnorm

        return convert_sync_batchnorm(network)
    return nn.SyncBatchNorm.convert_sync_batchnorm(network)
