"""The prediction: the classifier's distribution averaged with the prototypes'."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dpcl_cli.method.losses import EXCLUDED
from dpcl_cli.method.prototypes import Prototypes


def fused_probabilities(z: Tensor, logits: Tensor, prototypes: Prototypes | None) -> Tensor:
    """B×K×H×W probabilities at the logits' size, in float32. With no prototypes they are the classifier's alone."""
    by_classifier = logits.float().softmax(1)
    if prototypes is None:
        return by_classifier
    pixels = z.permute(0, 2, 3, 1).float()
    vectors = prototypes.vectors
    squared = pixels.square().sum(-1, keepdim=True) - 2 * (pixels @ vectors.T) + vectors.square().sum(1)
    by_distance = torch.where(prototypes.seen, -squared.clamp_min(1e-12).sqrt(), EXCLUDED).softmax(-1)
    by_distance = by_distance.permute(0, 3, 1, 2)
    if torch.compiler.is_exporting() or by_distance.shape != logits.shape:
        by_distance = F.interpolate(by_distance, logits.shape[2:], mode="bilinear")
    return (by_classifier + by_distance) / 2


def entropy_bits(probabilities: Tensor) -> Tensor:
    """The mean entropy over pixels, with classes on the second axis."""
    return -(probabilities * probabilities.clamp_min(1e-30).log2()).sum(1).mean()
