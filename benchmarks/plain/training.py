"""One training sample, and one training step after warm-up."""

import random
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor
from torchvision import transforms
from torchvision.transforms.functional import to_tensor

from benchmarks.plain import losses
from benchmarks.plain.networks import Projector, Segmenter, upsample

JITTER = transforms.ColorJitter(0.2, 0.2, 0.2, 0.1)


def read_label(file: Path, colors: Sequence[Sequence[int]]) -> np.ndarray:
    rgb = np.array(Image.open(file).convert("RGB"))
    label = np.full(rgb.shape[:2], losses.VOID, np.uint8)
    for index, color in enumerate(colors):
        label[(rgb == color).all(2)] = index
    return label


def scale_and_crop(
    image: Image.Image, label: Image.Image, scale: float, top: int, left: int, side: int
) -> list[Image.Image]:
    size, crops = (int(image.width * scale), int(image.height * scale)), []
    for picture, resampling, fill in (
        (image, Image.Resampling.BICUBIC, 0),
        (label, Image.Resampling.NEAREST, losses.VOID),
    ):
        crops.append(Image.new(picture.mode, (side, side), fill))
        crops[-1].paste(picture.resize(size, resampling), (-left, -top))
    return crops


def sample(image_file: Path, label_file: Path, colors: Sequence[Sequence[int]], side: int = 768) -> tuple[Tensor, ...]:
    image, label = Image.open(image_file).convert("RGB"), Image.fromarray(read_label(label_file, colors))
    scale = random.uniform(0.5, 2)
    left, top = (random.randint(*sorted((0, int(length * scale) - side))) for length in image.size)
    crops = scale_and_crop(image, label, scale, top, left, side)
    image, label = (
        [crop.transpose(Image.Transpose.FLIP_LEFT_RIGHT) for crop in crops] if random.random() < 0.5 else crops
    )
    augmented = to_tensor(JITTER(image))
    if random.random() < 0.5:
        augmented = (augmented + 0.005**0.5 * torch.randn_like(augmented)).clamp(0, 1)
    return 2 * to_tensor(image) - 1, 2 * augmented - 1, torch.from_numpy(np.array(label)).long()


def step(
    projector: Projector,
    segmenter: Segmenter,
    optimizer: torch.optim.Optimizer,
    prototypes: Tensor,
    batch: Sequence[Tensor],
    stuff: Collection[int],
    per_class: int = 30,
) -> tuple[Tensor, Tensor]:
    """Returns the loss and the updated prototypes."""
    clean, augmented, labels = batch
    with torch.no_grad():
        projected = projector.to_clean(augmented, clean)
    z, logits, aux_logits = segmenter(projected)
    at_z, at_aux = (F.interpolate(labels[:, None].float(), x.shape[2:])[:, 0].long() for x in (z, aux_logits))
    terms, prototypes = losses.contrastive_losses(z, at_z, logits.argmax(1), prototypes, stuff, per_class)
    loss = F.cross_entropy(upsample(logits, labels.shape[1:]), labels, ignore_index=losses.VOID)
    loss = loss + 0.4 * F.cross_entropy(aux_logits, at_aux, ignore_index=losses.VOID) + losses.total(terms)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    return loss.detach(), prototypes
