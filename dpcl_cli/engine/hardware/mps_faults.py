"""A way round the kernels for Apple's GPU whose backward pass fails, or is wrong, on a channels-last tensor."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dpcl_cli.models.folding import clamp, convolve_fixed

FAULTY = (torch.conv2d, torch.conv_transpose2d, F.batch_norm)


class SoundMpsKernels(TorchFunctionMode):
    """Within this context they get contiguous inputs and gradients, whichever library's module calls them."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is convolve_fixed:
            x, weight, bias, geometry, ceiling = args
            return clamp(_contiguously(torch.conv2d, x, weight, bias, *geometry), ceiling)
        if func in FAULTY and args:
            return _contiguously(func, *args, **(kwargs or {}))
        return func(*args, **(kwargs or {}))


def _contiguously(func: Callable[..., Tensor], x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    y = func(x.contiguous(), *args, **kwargs)
    if y.requires_grad:
        y.register_hook(Tensor.contiguous)
    return y
