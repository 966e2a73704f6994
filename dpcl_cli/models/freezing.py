"""Keeping the early stages of a trunk as they were pretrained."""

import torch
from torch import Tensor

from dpcl_cli.models.layers import BatchNorm
from dpcl_cli.models.trunks import Trunk


def freeze_stages(trunk: Trunk, count: int) -> None:
    """Stop the gradient of every parameter behind the first `count` stages, and of any that no head would reach.

    The parameters are found by a trial pass, so any trunk will do.
    """
    parameters = [parameter for parameter in trunk.parameters() if parameter.requires_grad]
    stages = trunk.eval()(trunk.blank_image())

    def behind(outputs: list[Tensor]) -> list[bool]:
        total = torch.stack([output.sum() for output in outputs]).sum()
        gradients = torch.autograd.grad(total, parameters, allow_unused=True, retain_graph=True)
        return [gradient is not None for gradient in gradients]

    used = behind([stages[trunk.low_stage], stages[trunk.aux_stage], stages[-1]])
    frozen = behind(stages[:count]) if count else [False] * len(parameters)
    for parameter, is_used, is_frozen in zip(parameters, used, frozen, strict=True):
        parameter.requires_grad_(is_used and not is_frozen)


def keep_statistics(trunk: Trunk, everywhere: bool) -> None:
    """Put back in evaluation mode the trunk's frozen batch norms, or all of them."""
    for module in trunk.modules():
        if isinstance(module, BatchNorm):
            module.train(not everywhere and all(parameter.requires_grad for parameter in module.parameters()))
