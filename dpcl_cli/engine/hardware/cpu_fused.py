"""A fixed convolution as under `torch.compile`: its clamp inside oneDNN's kernel, its weights reordered only once.

torch offers that only through two private operators, so they are tried before they are trusted.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

_packed = WeakTensorKeyDictionary()


def convolve(x: Tensor, weight: Tensor, bias: Tensor, geometry: Any, ceiling: float | None) -> Tensor:
    stride, padding, dilation, groups = geometry
    x, geometry = x.contiguous(memory_format=torch.channels_last), (padding, stride, dilation, groups)
    if weight not in _packed:
        _packed[weight] = torch.ops.mkldnn._reorder_convolution_weight(weight, *geometry, x.shape)
    activation = ("none", []) if ceiling is None else ("hardtanh", [0.0, ceiling])
    return torch.ops.mkldnn._convolution_pointwise(x, _packed[weight], bias, *geometry, *activation, "")


@cache
def works() -> bool:
    """Whether this torch has the operators, and they give what its public ones do."""
    if not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return False
    values = torch.arange(144.0, device="cpu").sin()  # random ones would move the caller's stream
    x, weight, bias = values.view(1, 2, 8, 9), values[:54].view(3, 2, 3, 3), values[:3]
    geometry = (2, 1), (1, 0), (1, 2), 1
    with torch.autocast("cpu", enabled=False):
        expected = torch.conv2d(x, weight, bias, *geometry).clamp(0, 1)
        try:
            found = convolve(x, weight, bias, geometry, 1.0)
        except (AttributeError, RuntimeError, TypeError):
            return False
    return found.shape == expected.shape and found.allclose(expected, atol=1e-4)
