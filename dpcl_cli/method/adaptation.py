"""Test-time adaptation: its loss, from the model's own pseudo-labels, and its step on the image."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dpcl_cli.config import Tta
from dpcl_cli.method.fusion import entropy_bits
from dpcl_cli.method.pixel_sampling import sample_pixels
from dpcl_cli.method.pixel_to_pixel import pixel_to_pixel
from dpcl_cli.method.tensors import without_autocast

PAPER_STEP_SIZES = {"c": 15.0, "c+e": 1.0, "e": 1.0}
SMALLEST_CLASS = {"c": 6, "c+e": 11}
GREY_LEVEL = 2 / 255
FP16_LOSS_SCALE = 1024


def adaptation_loss(z: Tensor, probabilities: Tensor, settings: Tta, generator: torch.Generator) -> Tensor:
    """The loss of one image under `settings.mode`."""
    if settings.mode in ("e", "tent"):
        return entropy_bits(probabilities)
    pseudo_labels = F.interpolate(probabilities.detach(), z.shape[2:], mode="nearest-exact").argmax(1).flatten()
    no_hard = torch.zeros_like(pseudo_labels, dtype=torch.bool)
    chosen, valid = sample_pixels(pseudo_labels, no_hard, probabilities.shape[1], settings.pixels, 0, generator)
    valid &= valid.sum(1, keepdim=True) >= min(settings.min_pixels or SMALLEST_CLASS[settings.mode], settings.pixels)
    # Few classes fill their quota, so dropping the padding is worth one round trip to the host.
    features = z.permute(0, 2, 3, 1).flatten(0, 2).index_select(0, chosen[valid])
    loss = pixel_to_pixel(features, valid.sum(1).tolist(), valid[valid], settings.temperature)
    return loss + entropy_bits(probabilities) if settings.mode == "c+e" else loss


def adaptation_gradients(
    z: Tensor, probabilities: Tensor, inputs: list[Tensor], settings: Tta, generator: torch.Generator, is_half: bool
) -> list[Tensor]:
    """That loss's gradient for each of the `inputs`. If the network `is_half`, small ones are kept from underflow."""
    scale = FP16_LOSS_SCALE if is_half else 1
    with without_autocast(z.device):
        loss = adaptation_loss(z, probabilities, settings, generator)
        gradients = torch.autograd.grad(loss * scale, inputs, materialize_grads=True)
    return [gradient.nan_to_num(0, 0, 0) / scale for gradient in gradients]


def image_step(gradient: Tensor, settings: Tta) -> Tensor:
    """What one step subtracts from the projected image."""
    if settings.grey_levels is None:
        return (settings.step_size or PAPER_STEP_SIZES[settings.mode]) * gradient
    return settings.grey_levels * GREY_LEVEL * gradient / gradient.square().mean().sqrt().clamp_min(1e-20)
