"""One step of test-time adaptation, for any network."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from dpcl_cli.config import Tta
from dpcl_cli.errors import DpclError
from dpcl_cli.method.adaptation import PAPER_STEP_SIZES, adaptation_gradients, image_step
from dpcl_cli.method.fusion import fused_probabilities
from dpcl_cli.nn.checks import check_floats, checked_options, describe
from dpcl_cli.nn.loss import DPCLLoss

Network = Callable[[Tensor], Sequence[Tensor]]


def adapt(
    network: Network,
    images: Tensor,
    contrast: DPCLLoss | None = None,
    *,
    mode: Literal["c", "e", "c+e"] = "c+e",
    step_size: float | None = None,
    grey_levels: float | None = None,
    pixels: int = 1000,
    temperature: float = 1,
) -> Tensor:
    """The images after one gradient step on the network's own prediction. Each is adapted by itself.

    Args:
        network: Gives `(z, logits)` for images. A module runs in evaluation mode, and nothing in it changes.
        images: B×C×H×W, as the network takes them.
        contrast: The loss that it was trained with, for the fused prediction. Without it the logits count alone.

    The other arguments are the settings of the same names under `tta`. `grey_levels` assumes images in [-1, 1].
    """
    if mode not in PAPER_STEP_SIZES:
        raise DpclError(f"mode cannot be {mode!r}: it should be 'c', 'e' or 'c+e'.")
    if step_size is not None and grey_levels is not None:
        raise DpclError("step_size and grey_levels both set the size of the step. Give one of them.")
    settings = checked_options(
        Tta, mode=mode, step_size=step_size, grey_levels=grey_levels, pixels=pixels, temperature=temperature
    )
    check_floats("images", images)
    if isinstance(network, DistributedDataParallel):  # which would wait for the gradients of its weights
        network = network.module

    def adapted(image: Tensor) -> Tensor:
        image = image.detach().clone().requires_grad_()
        z, logits = _outputs(network, image)
        probabilities = contrast.fuse(z, logits) if contrast else fused_probabilities(z, logits, None)
        generator = torch.Generator(z.device).manual_seed(0)
        is_half = torch.float16 in (z.dtype, logits.dtype)
        (gradient,) = adaptation_gradients(z, probabilities, [image], settings, generator, is_half)
        return image.detach() - image_step(gradient.float(), settings).to(image.dtype)

    with torch.inference_mode(False), torch.enable_grad(), _evaluating(network):
        return torch.cat([adapted(image) for image in images.split(1)])


def _outputs(network: Network, image: Tensor) -> tuple[Tensor, Tensor]:
    outputs = network(image)
    if not isinstance(outputs, tuple | list) or len(outputs) < 2:
        raise DpclError(f"The network must return (z, logits), but its result has {describe(outputs)}.")
    z, logits, *_ = outputs
    check_floats("z", z, 1)
    check_floats("logits", logits, 1)
    if not (z.requires_grad and logits.requires_grad):
        raise DpclError("The network's outputs have no gradient. Take torch.no_grad and .detach() out of it.")
    return z, logits


@contextmanager
def _evaluating(network: Network) -> Iterator[None]:
    training = [module for module in network.modules() if module.training] if isinstance(network, nn.Module) else []
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True
