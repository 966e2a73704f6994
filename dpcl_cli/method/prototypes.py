"""Class prototypes (Eq. 5) and their moving average."""

from typing import NamedTuple

import torch
from torch import Tensor

FAST_MOMENTUM = 0.7
FAST_UPDATES = 5


class Prototypes(NamedTuple):
    vectors: Tensor
    """K×D, unnormalised."""
    batches: Tensor
    """How many batches each class has occurred in."""

    @property
    def seen(self) -> Tensor:
        return self.batches > 0


def update_prototypes(old: Prototypes, sums: Tensor, counts: Tensor, momentum: float) -> Prototypes:
    """Move each class that occurs towards its batch mean. The gradient flows through `sums`."""
    present = counts > 0
    keep = torch.where(old.batches <= FAST_UPDATES, FAST_MOMENTUM, momentum) * old.seen
    keep = torch.where(present, keep, 1)[:, None]
    means = sums / counts.clamp_min(1)[:, None]
    return Prototypes(keep * old.vectors + (1 - keep) * means, old.batches + present)
