"""Merging batch norms into the convolutions before them, where neither is trained."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeGuard

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_weights
from torch.overrides import TorchFunctionMode, wrap_torch_function


class _Flow(TorchFunctionMode):
    """Notes which convolutions feed a batch norm, and how often each tensor is read."""

    def __init__(self) -> None:
        super().__init__()
        self.reads: Counter[Tensor] = Counter()
        self.weight_of: dict[Tensor, Tensor] = {}
        self.normed: list[tuple[Tensor, Tensor]] = []

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if _tensors_in(result):
            self.reads.update(_tensors_in((args, kwargs)))
        if func is torch.conv2d:
            self.weight_of[result] = args[1]
        elif func is F.batch_norm and args[0] in self.weight_of:
            self.normed.append((args[0], args[1]))
        return result


@wrap_torch_function(lambda x, *_: (x,))
def convolve_fixed(x: Tensor, weight: Tensor, bias: Tensor, geometry: tuple[Any, ...], ceiling: float | None) -> Tensor:
    """One function, so that a device's own kernel can take its place."""
    return clamp(F.conv2d(x, weight, bias, *geometry), ceiling)


def clamp(y: Tensor, ceiling: float | None) -> Tensor:
    """In place, between 0 and the `ceiling` if there is one."""
    return y if ceiling is None else y.relu_() if ceiling == math.inf else F.hardtanh_(y, 0, ceiling)


class FoldedConv(nn.Conv2d):
    """A convolution, the batch norm after it, and the activation that timm keeps in its norms."""

    def __init__(self, conv: Any, norm: Any) -> None:
        geometry = conv.kernel_size, conv.stride, conv.padding, conv.dilation, conv.groups
        super().__init__(conv.in_channels, conv.out_channels, *geometry, device="meta")
        statistics = norm.running_mean, norm.running_var, norm.eps
        with torch.no_grad():
            self.weight, self.bias = fuse_conv_bn_weights(conv.weight, conv.bias, *statistics, norm.weight, norm.bias)
        self.requires_grad_(False)
        self.pads_as_tensorflow = type(conv) is not nn.Conv2d
        activation = getattr(norm, "act", nn.Identity())
        self.ceiling = {nn.ReLU: math.inf, nn.ReLU6: 6.0}.get(type(activation))
        self.activation = activation if self.ceiling is None else nn.Identity()

    def forward(self, input: Tensor) -> Tensor:
        padding, kept = self._even_padding(input) if self.pads_as_tensorflow else (self.padding, [slice(None)] * 2)
        geometry = self.stride, padding, self.dilation, self.groups
        return self.activation(
            convolve_fixed(input, self.weight, self.bias, geometry, self.ceiling)[..., kept[0], kept[1]]
        )

    def _even_padding(self, x: Tensor) -> tuple[list[int], list[slice]]:
        """timm pads unevenly by copying the input. A stride more of even padding, cut off after, does the same."""
        padding, kept = [], []
        for side, kernel, stride in zip(x.shape[2:], self.kernel_size, self.stride, strict=True):
            count = -(-side // stride)
            before, is_uneven = divmod(max((count - 1) * stride + kernel - side, 0), 2)
            padding.append(before + stride if is_uneven else before)
            kept.append(slice(1, count + 1) if is_uneven else slice(count))
        return padding, kept


def fold_batch_norms(network: nn.Module, image: Tensor) -> None:
    """In place, for a network in evaluation mode. `image` is for a trial pass, so that any network will do."""
    for conv, norm in _pairs(network, image):
        network.set_submodule(conv, FoldedConv(network.get_submodule(conv), network.get_submodule(norm)))
        network.set_submodule(norm, nn.Identity())


def bypass_frozen_norms(network: nn.Module, image: Tensor) -> None:
    """For training: the frozen pairs compute as if folded, and the network's state stays whole. Move it no more."""
    for names in _pairs(network, image):
        conv, norm = map(network.get_submodule, names)
        if not any(parameter.requires_grad for layer in (conv, norm) for parameter in layer.parameters()):
            conv.forward, norm.forward = FoldedConv(conv, norm).forward, nn.Identity().forward


def _pairs(network: nn.Module, image: Tensor) -> Iterator[tuple[str, str]]:
    """The names of each convolution and the norm that follows it."""
    convs = {layer.weight: name for name, layer in network.named_modules() if _is_plain_conv(layer)}
    norms = {layer.running_mean: name for name, layer in network.named_modules() if _is_batch_norm(layer)}
    with torch.no_grad(), _Flow() as flow:
        results = network(image)
    flow.reads.update(_tensors_in(results))
    for output, mean in flow.normed:
        weight = flow.weight_of[output]
        # Neither may serve anything else.
        if weight in convs and mean in norms and flow.reads[output] == flow.reads[weight] == flow.reads[mean] == 1:
            yield convs[weight], norms[mean]


def is_tensorflow_conv(layer: nn.Module) -> TypeGuard[nn.Conv2d]:
    """timm's, which pads as TensorFlow does. Not a dilated one, which onnxruntime cannot pad so."""
    return type(layer).__name__ == "Conv2dSame" and layer.dilation == (1, 1)


def _is_plain_conv(layer: nn.Module) -> bool:
    """Not one that standardises or adapts its weight first."""
    is_torchs = type(layer) is nn.Conv2d and layer.padding_mode == "zeros" and layer.padding != "same"
    return is_torchs or is_tensorflow_conv(layer)


def _is_batch_norm(layer: nn.Module) -> bool:
    return type(layer).__name__ in ("BatchNorm2d", "BatchNormAct2d", "SyncBatchNorm", "SyncBatchNormAct")


def _tensors_in(values: Any) -> list[Tensor]:
    if isinstance(values, dict):
        values = list(values.values())
    if isinstance(values, list | tuple):
        return [tensor for value in values for tensor in _tensors_in(value)]
    return [values] if isinstance(values, Tensor) else []
