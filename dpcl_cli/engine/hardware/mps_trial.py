"""Whether Apple's GPU can be trusted. Its kernels differ with each macOS and torch, and some are wrong in silence."""

from copy import deepcopy
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from dpcl_cli.engine.hardware.cpu_faults import SoundCpuKernels
from dpcl_cli.engine.hardware.mps_faults import SoundMpsKernels
from dpcl_cli.errors import first_line
from dpcl_cli.method.pixel_sampling import sample_pixels
from dpcl_cli.method.pixel_to_pixel import pixel_to_pixel
from dpcl_cli.method.projection import project_to_clean
from dpcl_cli.method.task_losses import task_losses
from dpcl_cli.models.projectors import PaperProjector

MPS = torch.device("mps")
BATCH, SIDE, WIDTH, CLASSES = 2, 32, 16, 4
TOLERANCE = 0.02


class _Miniature(nn.Module):
    """The kinds of layer that the real networks have, too few to magnify rounding."""

    def __init__(self) -> None:
        super().__init__()
        self.projector = PaperProjector(width=4, blocks=1)
        self.convolutions = nn.Sequential(
            nn.Conv2d(3, WIDTH, 3, stride=2, padding=1),
            nn.ReLU6(),
            nn.Conv2d(WIDTH, WIDTH, 3, padding=2, dilation=2, groups=WIDTH),
            nn.MaxPool2d(3, stride=2, padding=1),
        )
        self.norm = nn.BatchNorm2d(WIDTH)
        self.attention = nn.TransformerEncoderLayer(WIDTH, 2, WIDTH, 0, "gelu", batch_first=True, norm_first=True)
        self.classifier = nn.Conv2d(WIDTH, CLASSES, 1)

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Each pixel's features in a row, and the logits."""
        maps = self.norm(self.convolutions(project_to_clean(self.projector, image, image.flip(0))))
        tokens = self.attention(maps.flatten(2).mT)
        return tokens.flatten(0, 1), self.classifier(tokens.mT.unflatten(2, maps.shape[2:]))


@cache
def why_mps_disagrees() -> str | None:
    """What goes wrong in a small training step, against the CPU. The caller's random numbers stay as they were."""
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        network, pixels = _Miniature(), torch.randint(256, (BATCH, SIDE, SIDE, 3), dtype=torch.uint8)
        labels = pixels[..., 0] % (CLASSES + 1)  # with some void
        expected = _results(network, pixels, labels, torch.device("cpu"), SoundCpuKernels())
        try:
            found = _results(network, pixels, labels, MPS, SoundMpsKernels())
        except (RuntimeError, TypeError) as error:
            return f"A small training step fails on Apple's GPU ({first_line(error)})."
    for name, value in expected.items():
        if not (found[name] - value).abs().sum() <= TOLERANCE * value.abs().sum():
            return f"In a small training step, Apple's GPU and the CPU disagree on the {name}."
    return None


def _results(
    network: _Miniature,
    pixels: Tensor,
    labels: Tensor,
    device: torch.device,
    kernels: TorchFunctionMode,
) -> dict[str, Tensor]:
    network, labels = deepcopy(network).to(device), labels.to(device)
    with kernels:
        features, logits = network((pixels.to(device) / 127.5 - 1).permute(0, 3, 1, 2))
    losses = task_losses(logits, labels, torch.ones(CLASSES, device=device), align_corners=False, with_dice=True)

    # Every pixel is drawn, so the devices' own random numbers change only the order.
    classes = F.interpolate(labels[:, None], logits.shape[2:], mode="nearest").flatten().long()
    chosen, valid = sample_pixels(classes, classes == 0, CLASSES, len(classes), 0)
    drawn = features.index_select(0, chosen.flatten())
    losses["pp"] = pixel_to_pixel(drawn, [len(classes)] * CLASSES, valid.flatten(), 0.1)
    torch.stack([*losses.values()]).sum().backward()

    results = {"logits": logits, **{f"loss '{name}'": loss for name, loss in losses.items()}}
    for name, part in network.named_children():
        gradients = [each.grad.flatten() for each in part.parameters() if each.grad is not None]
        results[f"gradient of the {name}"] = torch.cat(gradients)
    # A prediction keeps its class id in the last bits of a probability, which a detour through floats would lose.
    ids = torch.arange(CLASSES, dtype=torch.int32, device=device)[:, None, None]
    packed = logits.detach().softmax(1).view(torch.int32).bitwise_or(CLASSES - 1).sub_(ids)
    results["predicted classes"] = ~packed.amax(1) & (CLASSES - 1)
    return {name: value.detach().cpu().float() for name, value in results.items()}
