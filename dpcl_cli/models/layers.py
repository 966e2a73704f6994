"""Layers that compute what torch's own do, faster on channels-last tensors."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

NORM_EPSILON = 1e-5
BatchNorm = nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d | nn.SyncBatchNorm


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
    # A GPU's backward pass adds up in the tensor's own type, so there autocast is right to raise it.
    with nullcontext() if not x.is_cpu and x.requires_grad else _own_precision(x):
        return F.interpolate(x, size, mode="bilinear", align_corners=align_corners)


def resize_planes(x: Tensor, size: tuple[int, ...], align_corners: bool) -> Tensor:
    """`resize`, with each channel's plane contiguous, as work on few channels wants them."""
    if torch.compiler.is_exporting() or x.shape[2:] == tuple(size):
        return resize(x, size, align_corners).contiguous()
    wide = resize(x.contiguous(memory_format=torch.channels_last), (x.shape[2], size[1]), align_corners)
    if wide.requires_grad:
        wide.register_hook(lambda gradient: gradient.contiguous(memory_format=torch.channels_last))
    return resize_rows(wide.contiguous(), size[0], align_corners)


def resize_rows(x: Tensor, height: int, align_corners: bool) -> Tensor:
    """To another height, for any axes before and one after. torch's kernel is fast only along many channels."""
    as_channels = x.reshape(-1, x.shape[-2], 1, x.shape[-1]).permute(0, 3, 1, 2)
    return resize(as_channels, (height, 1), align_corners).permute(0, 2, 3, 1).reshape(*x.shape[:-2], height, -1)


def how_many_fit(values_each: int, device: torch.device) -> int:
    """How many parts of a large map to work on at once: on a CPU to stay in its cache, else to bound the memory."""
    return max((2**20 if device.type == "cpu" else 2**27) // values_each, 1)


def _own_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Autocast would pad and resample in float32, and copy the tensor there and back."""
    mixed = x.device.type in ("cpu", "cuda", "mps") and torch.is_autocast_enabled(x.device.type)
    return torch.autocast(x.device.type, enabled=False) if mixed else nullcontext()


def has_attention(network: nn.Module) -> bool:
    return any("attn" in name for name, _ in network.named_modules())


def synchronise_batch_norms(network: nn.Module) -> nn.Module:
    """Share batch statistics between devices. torch's converter would drop the activation inside timm's norms."""
    if any(type(module).__module__.startswith("timm.") for module in network.modules()):
        from timm.layers import convert_sync_batchnorm

        return convert_sync_batchnorm(network)
    return nn.SyncBatchNorm.convert_sync_batchnorm(network)
