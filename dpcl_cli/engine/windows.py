"""Overlapping windows, for images that a segmenter cannot take whole."""

import torch
from torch import Tensor

ALIGNMENT = 8  # every trunk's z has a pixel at each multiple of this


def windows(height: int, width: int, side: int | None) -> list[tuple[slice, slice]]:
    """Squares that cover the image and overlap by at least a quarter; with no `side`, the whole image."""
    if side is None:
        return [(slice(0, height), slice(0, width))]
    return [(rows, columns) for rows in _spans(height, side) for columns in _spans(width, side)]


def _spans(length: int, side: int) -> list[slice]:
    last = max(-(-(length - side) // ALIGNMENT), 0)
    gaps = -(-last // max(side * 3 // 4 // ALIGNMENT, 1))
    starts = [ALIGNMENT * (last * index // max(gaps, 1)) for index in range(gaps + 1)]
    return [slice(start, min(start + side, length)) for start in starts]


def fade(height: int, width: int, device: torch.device) -> Tensor:
    """A weight that falls from a window's centre to its edges, where the network sees least."""
    rows, columns = (torch.arange(1, side + 1, device=device).float() for side in (height, width))
    return rows.minimum(rows.flip(0))[:, None] * columns.minimum(columns.flip(0))
