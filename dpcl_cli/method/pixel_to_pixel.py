"""L_pp (Eq. 6 and 7), without ever holding the N×N matrix.

A row of the target is zero outside its own class, so the loss needs only each row's log-sum-exp and its
own-class block. The log-sum-exp is taken tile by tile, and the blocks a few classes at a time.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

TILE = 1024
TINY = 1e-30


def pixel_to_pixel(
    features: Tensor,
    class_sizes: Sequence[int],
    valid: Tensor,
    temperature: float,
    metric: Literal["js", "ce"] = "js",
    diagonal: bool = True,
) -> Tensor:
    """The mean distance between the rows of softmax(z·zᵀ/τ) and of the row-normalised same-class matrix.

    `features` (N×D) come class after class, `class_sizes` rows of each; rows that are not `valid` are padding.
    Without the `diagonal`, a pixel that is alone in its class has no target and is left out of the mean.
    """
    z = F.normalize(features.float(), dim=1)
    log_sums = _RowLogSumExp.apply(z, valid, temperature, diagonal)
    groups = list(_group_classes(class_sizes))
    lengths = [sum(sizes) for sizes in groups]
    total, rows = z.new_zeros(()), z.new_zeros(())
    for block in zip(z.split(lengths), log_sums.split(lengths), valid.split(lengths), groups, strict=True):
        arguments = (*block, temperature, metric, diagonal)
        if len(groups) == 1:
            block_total, block_rows = _block_distances(*arguments)
        else:
            block_total, block_rows = checkpoint(_block_distances, *arguments, use_reentrant=False)
        total, rows = total + block_total, rows + block_rows
    return total / rows.clamp_min(1)


def _group_classes(class_sizes: Sequence[int]) -> Iterator[list[int]]:
    group: list[int] = []
    for size in class_sizes:
        if group and sum(group) + size > TILE:
            yield group
            group = []
        group.append(size)
    yield group


def _block_distances(
    z: Tensor, log_sums: Tensor, valid: Tensor, sizes: list[int], temperature: float, metric: str, diagonal: bool
) -> tuple[Tensor, Tensor]:
    """The summed distances of a block of whole classes, and the number of rows that have a target."""
    same = torch.block_diag(*(z.new_ones(size, size) for size in sizes)) * (valid[:, None] & valid)
    if not diagonal:
        same.diagonal().zero_()
    positives = same.sum(1)
    has_target = positives > 0
    target = 1 / positives.clamp_min(1)
    # Masked entries are not in the row's sum and may lie above it; the cap keeps their exponential finite.
    log_w = (z @ z.T / temperature - log_sums[:, None]).clamp_max(1)
    if metric == "ce":
        distances = -(same * log_w).sum(1) * target
    else:
        w = log_w.exp()
        mixture = w + target[:, None]
        # ½KL(w‖m) + ½KL(t‖m) with m = (w + t)/2. Entries outside the class add ½·ln 2·w, and both rows sum to 1.
        inside = (same * (w * log_w - mixture * mixture.log())).sum(1)
        distances = math.log(2) + (inside + target.log()) / 2
    return (distances * has_target).sum(), has_target.sum()


class _RowLogSumExp(torch.autograd.Function):
    """log Σⱼ exp(zᵢ·zⱼ/τ) over valid j, for unit rows. The matrix is symmetric, so half of its tiles suffice."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, valid: Tensor, temperature: float, diagonal: bool) -> Tensor:
        weights = valid.to(z.dtype)
        sums = torch.zeros_like(weights)
        for rows, columns, tile in _exponential_tiles(z, temperature, diagonal):
            sums[rows] += tile @ weights[columns]
            if rows != columns:
                sums[columns] += weights[rows] @ tile
        sums.clamp_min_(TINY)
        ctx.save_for_backward(z, weights, sums)
        ctx.options = temperature, diagonal
        return sums.log() + 1 / temperature

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        z, weights, sums = ctx.saved_tensors
        temperature, diagonal = ctx.options
        pull = gradients[0] / sums / temperature
        left, right = torch.stack([pull, weights], 1), torch.stack([weights, pull])
        gradient = torch.zeros_like(z)
        for rows, columns, tile in _exponential_tiles(z, temperature, diagonal):
            tile *= left[rows] @ right[:, columns]
            gradient[rows] += tile @ z[columns]
            if rows != columns:
                gradient[columns] += tile.T @ z[rows]
        return gradient, None, None, None


def _exponential_tiles(z: Tensor, temperature: float, diagonal: bool) -> Iterator[tuple[slice, slice, Tensor]]:
    """The upper tiles of exp((z·zᵀ − 1)/τ). No cosine exceeds 1, so nothing overflows."""
    for top in range(0, len(z), TILE):
        rows = slice(top, top + TILE)
        scaled = z[rows] / temperature
        for left in range(top, len(z), TILE):
            columns = slice(left, left + TILE)
            tile = (scaled @ z[columns].T).sub_(1 / temperature).exp_()
            if left == top and not diagonal:
                tile.diagonal().zero_()
            yield rows, columns, tile
