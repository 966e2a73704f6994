"""The pixels that L_pp compares, drawn per class with fixed shapes."""

import torch
from torch import Tensor


def count_per_group(groups: Tensor, group_count: int) -> Tensor:
    """`bincount` with a fixed shape, so that it needs no round trip to the host."""
    return groups.new_zeros(group_count).index_add_(0, groups, torch.ones_like(groups))


def sample_pixels(
    classes: Tensor,
    hard: Tensor,
    class_count: int,
    per_class: int,
    hard_quota: int,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Up to `per_class` pixels of each class, without replacement, `hard_quota` of them `hard`.

    Where one kind runs short, the other fills up. Classes from `class_count` up are void. Returns indices into
    `classes` and which of them are valid, both `class_count`×`per_class`.
    """
    groups = 2 * classes.clamp_max(class_count) + hard
    noise = torch.randint(2**32, groups.shape, generator=generator, device=groups.device)
    shuffled_by_group = (groups * 2**32 + noise).argsort()
    counts = count_per_group(groups, 2 * class_count + 2)[:-2]
    easy_count, hard_count = counts.view(-1, 2, 1).unbind(1)
    easy_start, hard_start = (counts.cumsum(0) - counts).view(-1, 2, 1).unbind(1)

    hard_taken = hard_count.minimum((per_class - easy_count).clamp_min(hard_quota))
    place = torch.arange(per_class, device=groups.device)
    valid = place < hard_taken + easy_count
    position = torch.where(place < hard_taken, hard_start + place, easy_start + place - hard_taken)
    return shuffled_by_group[position * valid], valid
