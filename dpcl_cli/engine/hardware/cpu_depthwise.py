"""A fast backward pass for depthwise convolutions on the CPU.

oneDNN has tuned kernels for every depthwise forward pass, but backwards only for plain 3×3 ones, and in bfloat16 only
at stride 1. The others are ten times slower. Both gradients are convolutions themselves, so here they go through the
forward kernel.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


class Depthwise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, *geometry: tuple[int, int]) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.geometry = stride, padding, dilation = geometry
        return F.conv2d(x, weight, None, stride, padding, dilation, len(weight))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), (stride, padding, dilation), gradient = ctx.saved_tensors, ctx.geometry, gradients[0]
        batch, channels, height, width = x.shape
        x_gradient = weight_gradient = None
        reach = [step * (side - 1) for step, side in zip(dilation, weight.shape[2:], strict=True)]
        if ctx.needs_input_grad[0] and max(stride) == 1 and reach == [2 * margin for margin in padding]:
            x_gradient = F.conv2d(gradient, weight.flip(2, 3), None, 1, padding, dilation, channels)
        elif ctx.needs_input_grad[0]:
            # Spread the gradient out to stride 1 inside a full padding, and convolve it with the mirrored kernel.
            spread = x.new_zeros(
                batch, height + 2 * (padding[0] + reach[0]), width + 2 * (padding[1] + reach[1]), channels
            )
            spread = spread.permute(0, 3, 1, 2)
            places = spread[:, :, reach[0] :: stride[0], reach[1] :: stride[1]]
            places[:, :, : gradient.shape[2], : gradient.shape[3]] = gradient
            inside = spread[
                :, :, padding[0] : padding[0] + height + reach[0], padding[1] : padding[1] + width + reach[1]
            ]
            x_gradient = F.conv2d(inside, weight.flip(2, 3), None, 1, 0, dilation, channels)
        if ctx.needs_input_grad[1]:
            # Each image's gradient is the kernel for that image, with the roles of stride and dilation exchanged.
            as_channels = x.permute(2, 3, 0, 1).reshape(1, height, width, -1).permute(0, 3, 1, 2)
            kernels = gradient.reshape(batch * channels, 1, *gradient.shape[2:])
            by_image = F.conv2d(as_channels, kernels, None, dilation, padding, stride, batch * channels)
            weight_gradient = by_image[0, :, : weight.shape[2], : weight.shape[3]].reshape(batch, *weight.shape).sum(0)
        return x_gradient, weight_gradient, None, None, None
