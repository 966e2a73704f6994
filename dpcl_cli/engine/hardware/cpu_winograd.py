"""3×3 convolutions by Winograd's F(4×4, 3×3) (Lavin and Gray, 2016), with a quarter of the multiplications.

Tiles and kernels go into a basis of 6×6 in which the convolution is 36 matrix products. It takes float32: the change of
basis magnifies rounding about a hundredfold.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

_POINTS = (0, 1, -1, 2, -2)  # and infinity
TILE_IN = torch.tensor(
    [
        [4.0, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ]
)
TILE_OUT = torch.tensor([[*(point**power for point in _POINTS), float(power == 3)] for power in range(4)])
KERNEL_IN = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
TILES_AT_ONCE = 512  # enough for fast products, and few enough to stay in the cache
MIN_CHANNELS, MIN_TILES = 64, 128


def pays(x: Tensor, weight: Tensor, stride: Any, padding: Any, dilation: Any, groups: int) -> bool:
    """With fewer channels the changes of basis cost more than they save, and with fewer tiles the kernel's does."""
    applies = weight.shape[2:] == (3, 3) and groups == max(stride) == max(dilation) == 1 and set(padding) in ({0}, {1})
    return applies and min(weight.shape[:2]) >= MIN_CHANNELS and x.numel() >= 16 * MIN_TILES * x.shape[1]


class Winograd(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, padding: int) -> Tensor:
        ctx.padding, kept = padding, list[Tensor]()
        y = _convolve(x, weight, bias, padding, kept.append if ctx.needs_input_grad[1] else None)
        ctx.save_for_backward(weight, *kept)
        return y

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (weight, *inputs), gradient, needs = ctx.saved_tensors, gradients[0], ctx.needs_input_grad
        return (
            _convolve(gradient, weight.flip(2, 3).transpose(0, 1), None, 2 - ctx.padding) if needs[0] else None,
            _weight_gradient(inputs, gradient) if needs[1] else None,
            gradient.sum((0, 2, 3)) if needs[2] else None,
            None,
        )


def _convolve(
    x: Tensor, weight: Tensor, bias: Tensor | None, padding: int, keep: Callable[[Tensor], None] | None = None
) -> Tensor:
    kernels, tiles = _change_basis(KERNEL_IN, weight.permute(2, 3, 1, 0)), _tiles(x, 6, padding)
    batch, rows, columns = tiles.shape[2:5]
    y = torch.empty(batch, len(weight), 4 * rows, 4 * columns, device=x.device, memory_format=torch.channels_last)
    squares = y.unflatten(3, (columns, 4)).unflatten(2, (rows, 4)).permute(3, 5, 0, 2, 4, 1)
    for part, target in zip(_strips(tiles), _strips(squares), strict=True):
        inputs = _change_basis(TILE_IN, part).flatten(2, 4)
        if keep:
            keep(inputs)
        products = inputs @ kernels
        if bias is not None:
            products[1, 1] += bias  # the point 1 goes to every output with a weight of 1
        target.copy_(_change_basis(TILE_OUT, products).view_as(target))
    height, width = (side + 2 * padding - 2 for side in x.shape[2:])
    # Never a view, which autograd would not let the next layer change in place.
    return y if y.shape[2:] == (height, width) else y[:, :, :height, :width].clone(memory_format=torch.channels_last)


def _weight_gradient(inputs: list[Tensor], gradient: Tensor) -> Tensor:
    total = gradient.new_zeros(6, 6, inputs[0].shape[-1], gradient.shape[1])
    for part, outputs in zip(inputs, _strips(_tiles(gradient, 4, 0)), strict=True):
        outputs = _change_basis(TILE_OUT.T, outputs).view(36, -1, gradient.shape[1])
        total.flatten(0, 1).baddbmm_(part.flatten(0, 1).mT, outputs)
    return _change_basis(KERNEL_IN.T, total).permute(3, 2, 0, 1)


def _tiles(x: Tensor, side: int, padding: int) -> Tensor:
    """side × side × batch × rows × columns × channels, one every four pixels."""
    below, right = (padding + (side - length - 2 * padding) % 4 for length in x.shape[2:])
    x = F.pad(x, (padding, right, padding, below)) if below or right else x
    return x.permute(0, 2, 3, 1).unfold(1, side, 4).unfold(2, side, 4).permute(4, 5, 0, 1, 2, 3)


def _strips(tiles: Tensor) -> tuple[Tensor, ...]:
    return tiles.split(max(TILES_AT_ONCE // (tiles.shape[2] * tiles.shape[4]), 1), 3)


def _change_basis(matrix: Tensor, x: Tensor) -> Tensor:
    """Along the first two axes."""
    new, old = matrix.shape
    halfway = (matrix @ x.reshape(old, -1)).view(new, old, -1)
    return torch.bmm(matrix.expand(new, -1, -1), halfway).view(new, new, *x.shape[2:])
