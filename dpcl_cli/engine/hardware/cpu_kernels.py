"""Other ways to the same result, for operations whose CPU kernels are slow as networks call them."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dpcl_cli.engine.hardware import cpu_fused, cpu_winograd
from dpcl_cli.engine.hardware.cpu_depthwise import Depthwise
from dpcl_cli.engine.hardware.cpu_faults import SoundCpuKernels, computing_dtype, convolve_soundly
from dpcl_cli.models.folding import clamp, convolve_fixed

MAX_WINDOW_TOKENS = 576
MAX_SCORES = 2**27  # which are all in memory at once
MAX_PRODUCT_PIXELS = 1024


class FastCpuKernels(SoundCpuKernels):
    """Within this context they take those ways, whichever library's module calls them."""

    def __init__(self) -> None:
        super().__init__()
        self.can_fuse = cpu_fused.works()

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.conv2d and len(args) == 7 and not isinstance(args[4], str):
            return _convolve(*args)
        if func is convolve_fixed:
            x, weight, bias, geometry, ceiling = args
            is_fusable = self.can_fuse and computing_dtype(x) == torch.float32 and not x.requires_grad
            if is_fusable and not cpu_winograd.pays(x, weight, *geometry):
                return cpu_fused.convolve(*args)
            return clamp(_convolve(x, weight, bias, *geometry), ceiling)
        if func is F.gelu and args[0].ndim == 4 and args[0].stride(1) == 1:
            # Only a tensor that looks contiguous gets oneDNN's kernel.
            return func(args[0].permute(0, 2, 3, 1), **kwargs).permute(0, 3, 1, 2)
        if func is F.scaled_dot_product_attention and len(args) == 3 and _is_biased_window(args[1], kwargs):
            return _attend(args[0], args[1], args[2], kwargs["attn_mask"])
        if func is F.scaled_dot_product_attention and len(args) == 3 and _is_plain_bfloat16(args[0], args[1], kwargs):
            return _attend(args[0], args[1], args[2], None)
        return super().__torch_function__(func, types, args, kwargs)


def _convolve(x: Tensor, weight: Tensor, bias: Tensor | None, *geometry: Any) -> Tensor:
    stride, padding, dilation, groups = geometry
    dtype = computing_dtype(x)
    if dtype == torch.float32 and cpu_winograd.pays(x, weight, *geometry):
        return cpu_winograd.Winograd.apply(x, weight, bias, padding[0])
    if not torch.is_grad_enabled():
        return torch.conv2d(x, weight, bias, *geometry)
    is_product = weight.shape[2:] == (1, 1) and groups == max(stride) == 1 and not any(padding)
    if is_product and dtype == torch.float32 and x[:, 0].numel() <= MAX_PRODUCT_PIXELS:
        # oneDNN would first reorder the weights, which on a small map outweigh it.
        return F.linear(x.permute(0, 2, 3, 1), weight.flatten(1), bias).permute(0, 3, 1, 2)
    if 1 < groups == len(weight) == x.shape[1] and (x.requires_grad or weight.requires_grad):
        plain = weight.shape[2:] == (3, 3) and tuple(dilation) == tuple(padding) == (1, 1)
        if not plain or (dtype != torch.float32 and max(stride) > 1):
            y = Depthwise.apply(x.to(dtype), weight.to(dtype), stride, padding, dilation)
            return y if bias is None else y + bias.to(dtype)[:, None, None]
    return convolve_soundly(x, weight, bias, *geometry)


def _is_biased_window(key: Tensor, options: dict[str, Any]) -> bool:
    bias, others = options.get("attn_mask"), (value for name, value in options.items() if name != "attn_mask")
    return bias is not None and bias.is_floating_point() and key.shape[-2] <= MAX_WINDOW_TOKENS and not any(others)


def _is_plain_bfloat16(query: Tensor, key: Tensor, options: dict[str, Any]) -> bool:
    is_plain = options.get("attn_mask") is None and not any(options.values())
    return is_plain and query.dtype == torch.bfloat16 and query[..., 0].numel() * key.shape[-2] <= MAX_SCORES


def _attend(query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None) -> Tensor:
    """torch's kernels gain little from bfloat16, and with a bias they search each row for being wholly masked."""
    scores = (query * query.shape[-1] ** -0.5) @ key.transpose(-1, -2)
    if bias is not None:
        scores += bias.to(scores.dtype)
    return scores.softmax(-1) @ value
