"""Overlapping windows, for images that a segmenter cannot take whole."""

from typing import Any

import torch
from torch import Tensor

ALIGNMENT = 8  # every trunk's z has a pixel at each multiple of this


def windows(height: int, width: int, side: int | None) -> list[tuple[slice, slice]]:
    """Squares that cover the image and overlap by at least a quarter; with no `side`, the whole image."""
    if side is None:
        return [(slice(0, height), slice(0, width))]
    return [(rows, columns) for rows in spans(height, side) for columns in spans(width, side)]


def window_starts(length: Any, side: int) -> Tensor:
    """Where the windows begin along one axis. In an export, `length` is symbolic."""
    stride = max(side * 3 // 4 // ALIGNMENT, 1)
    last = (torch.sym_max(length - side, 0) + ALIGNMENT - 1) // ALIGNMENT
    gaps = (last + stride - 1) // stride
    return ALIGNMENT * (last * torch.arange(gaps + 1) // torch.sym_max(gaps, 1))


def spans(length: int, side: int) -> list[slice]:
    return [slice(start, min(start + side, length)) for start in window_starts(length, side).tolist()]


def fade(height: int, width: int, device: torch.device) -> Tensor:
    """A weight that falls from a window's centre to its edges, where the network sees least."""
    rows, columns = (ramp(torch.arange(side, device=device), side).float() for side in (height, width))
    return rows[:, None] * columns


def ramp(positions: Tensor, length: Tensor | int) -> Tensor:
    """The fade along one axis of a window."""
    return (positions + 1).minimum(length - positions)
