"""Ways round the convolutions whose backward pass is faulty in oneDNN. They hold whether or not the fast kernels do.

Both faults show with AVX-512, where a group's input channels do not fill whole vectors.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dpcl_cli.models.folding import clamp, convolve_fixed

LANES = 16


class SoundCpuKernels(TorchFunctionMode):
    """Within this context they are taken, whichever library's module calls a convolution."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.conv2d:
            return convolve_soundly(*args, **kwargs)
        if func is convolve_fixed:
            x, weight, bias, geometry, ceiling = args
            return clamp(convolve_soundly(x, weight, bias, *geometry), ceiling)
        return func(*args, **kwargs)


def convolve_soundly(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor:
    """What `torch.conv2d` should give."""
    if torch.is_grad_enabled() and weight.shape[1] % LANES:
        (rows, columns), dtype = _pair(stride), computing_dtype(input)
        if weight.shape[2:] == (1, 1) and max(rows, columns) > 1 and _pair(padding) == (0, 0):
            # The strided kernel writes past the end of its buffer.
            return torch.conv2d(input[:, :, ::rows, ::columns], weight, bias, groups=groups)
        if weight.requires_grad and max(_pair(dilation)) > 1 and dtype.itemsize == 2:
            # In bfloat16, a wide channels-last map gets a wrong weight gradient, or crashes the process.
            with torch.autocast("cpu", enabled=False):
                bias = None if bias is None else bias.float()
                return torch.conv2d(input.float(), weight.float(), bias, stride, padding, dilation, groups).to(dtype)
    return torch.conv2d(input, weight, bias, stride, padding, dilation, groups)


def computing_dtype(x: Tensor) -> torch.dtype:
    return torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else x.dtype


def _pair(value: int | Sequence[int]) -> tuple[int, int]:
    return (value, value) if isinstance(value, int) else (value[0], value[-1])
