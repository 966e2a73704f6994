"""Low-rank adapters (LoRA): a frozen layer's weight learns a correction of low rank, which is merged at the end."""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parametrize


class LowRankCorrection(nn.Module):
    """Corrects the weight and not the layer's output, as some attention blocks read `weight` without a call."""

    def __init__(self, weight: Tensor, rank: int) -> None:
        super().__init__()
        outputs, inputs = weight.shape[:2]
        self.down = nn.Parameter(weight.new_empty(rank, inputs).uniform_(-(inputs**-0.5), inputs**-0.5))
        self.up = nn.Parameter(weight.new_zeros(outputs, rank))

    def forward(self, weight: Tensor) -> Tensor:
        return weight + (self.up @ self.down).view_as(weight)


def add_adapters(network: nn.Module, rank: int) -> int:
    """Freeze `network`, and adapt each linear layer and 1×1 convolution that was trainable. Returns their number."""
    layers = [layer for layer in network.modules() if _mixes_channels(layer) and layer.weight.requires_grad]
    network.requires_grad_(False)
    for layer in layers:
        if type(layer) is nn.Linear:  # which it no longer is once it is parametrized
            layer.forward = partial(_adapted_linear, layer)  # type: ignore[method-assign]
        parametrize.register_parametrization(layer, "weight", LowRankCorrection(layer.get_parameter("weight"), rank))
    return len(layers)


def _adapted_linear(layer: Any, x: Tensor) -> Tensor:
    """What the corrected weight gives. This way round, no gradient of the weight's own size is computed."""
    weight = layer.parametrizations.weight
    return F.linear(x, weight.original, layer.bias) + F.linear(F.linear(x, weight[0].down), weight[0].up)


@torch.no_grad()
def merged_state(network: nn.Module) -> dict[str, Tensor]:
    """The state that the same network without adapters would need to compute the same."""
    state = {name: tensor for name, tensor in network.state_dict().items() if ".parametrizations." not in name}
    adapted = ((name, layer) for name, layer in network.named_modules() if parametrize.is_parametrized(layer))
    return state | {f"{name}.weight": layer.weight for name, layer in adapted}


def _mixes_channels(layer: nn.Module) -> bool:
    pointwise = isinstance(layer, nn.Conv2d) and layer.kernel_size == (1, 1) and layer.groups == 1
    return pointwise or isinstance(layer, nn.Linear)
