"""The losses against prototypes: L_pc (Eq. 8), L_ic (Eq. 9) and L_div (Eq. 11).

A class that has no prototype yet is left out of each. With nothing left to average, a loss is 0.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from dpcl_cli.method.prototypes import Prototypes

# Stands in for minus infinity, which would make NaN of a row with every class left out.
EXCLUDED = -1e30


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    return torch.where(mask, values, 0).sum() / mask.sum().clamp_min(1)


def pixel_to_class(features: Tensor, classes: Tensor, prototypes: Prototypes, temperature: float) -> Tensor:
    """L_pc: the cross-entropy of z·Pᵀ/τ, for N×D `features`. Classes from the class count up are void."""
    # Dividing the N×K products is cheaper than normalising the N×D features.
    lengths = torch.linalg.vector_norm(features, dim=1, keepdim=True).clamp_min(1e-12)
    logits = features @ F.normalize(prototypes.vectors, dim=1).T / (lengths * temperature)
    log_probabilities = logits.masked_fill(~prototypes.seen, EXCLUDED).log_softmax(1)
    own = classes.clamp_max(len(prototypes.vectors) - 1)
    counted = (own == classes) & prototypes.seen[own]
    return masked_mean(-log_probabilities.gather(1, own[:, None])[:, 0], counted)


def instance_to_class(instances: Tensor, valid: Tensor, prototypes: Prototypes, margin: float) -> Tensor:
    """L_ic: each class's own instances lie nearer to its prototype than all others do, by a margin.

    `instances` is K×M×D, with M places for each class, of which those that are `valid` (K×M) are filled.
    """
    class_count, places = valid.shape
    valid = valid & prototypes.seen[:, None]
    z = F.normalize(instances.flatten(0, 1), dim=1)
    cosines = F.normalize(prototypes.vectors, dim=1) @ z.T
    distances = (2 - 2 * cosines).clamp_min(1e-12).sqrt()
    own = distances.view(class_count, class_count, places).diagonal().T

    other_class = ~torch.eye(class_count, dtype=torch.bool, device=valid.device)
    others = (other_class[:, :, None] & valid).flatten(1)
    pair_counts = valid.sum(1) * others.sum(1)

    # The sum of relu(limit − distance) over all pairs counts each limit once for each distance below it, and each
    # distance once for each limit above it. Sorting finds those counts, without a tensor of all the pairs.
    limits = own + margin
    with torch.no_grad():
        highs, lows = limits.where(valid, EXCLUDED).contiguous(), distances.where(others, -EXCLUDED)
        below = torch.searchsorted(lows.sort().values, highs)
        above = places - torch.searchsorted(highs.sort().values, lows, right=True)
    per_class = ((limits * below).sum(1) - (distances * above).sum(1)) / pair_counts.clamp_min(1)
    return masked_mean(per_class, (valid.sum(1) >= 2) & (pair_counts > 0))


def instance_to_class_infonce(instances: Tensor, valid: Tensor, prototypes: Prototypes, temperature: float) -> Tensor:
    """The paper's variant of L_ic: Eq. 8, with instances in place of pixels."""
    class_count = len(valid)
    classes = torch.where(valid, torch.arange(class_count, device=valid.device)[:, None], class_count)
    return pixel_to_class(instances.flatten(0, 1), classes.flatten(), prototypes, temperature)


def divergence(prototypes: Prototypes) -> Tensor:
    """L_div: the mean positive cosine between different prototypes."""
    unit = F.normalize(prototypes.vectors, dim=1)
    different = ~torch.eye(len(unit), dtype=torch.bool, device=unit.device)
    return masked_mean((unit @ unit.T).relu(), different & prototypes.seen & prototypes.seen[:, None])
