"""Which of an image's bands the networks read, and which of its pixels hold data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Bands = tuple[int, ...] | None
"""The three that are read as red, green and blue, counted from 1. None takes the first three, or a grey image's one."""

MAX_UNCHOSEN = 4  # of more bands than this, the first three are seldom red, green and blue


class BandError(ValueError):
    """The bands do not fit the image."""


class Rows(NamedTuple):
    """Some rows of an image, as its file holds them."""

    values: np.ndarray  # H×W×3, or H×W
    valid: np.ndarray | None = None  # false where the file says that it has no data
    alpha: np.ndarray | None = None  # the band that is marked as alpha, unless it is among the values

    @property
    def known(self) -> np.ndarray:
        """The values that are data, if any are."""
        return self.values[self.valid] if self.valid is not None and self.has_gaps and self.valid.any() else self.values

    @property
    def has_gaps(self) -> bool:
        return self.valid is not None and not self.valid.all()

    @property
    def has_false_alpha(self) -> bool:
        """True alpha is mostly opaque where it is not clear. Many programs mark any fourth band as alpha."""
        if self.alpha is None:
            return False
        opaque = (1, 255) if self.alpha.dtype.kind == "f" else (255, np.iinfo(self.alpha.dtype).max)
        return bool(2 * np.count_nonzero(np.isin(self.alpha, opaque, kind="sort")) < np.count_nonzero(self.alpha))

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> "Rows":
        """With each of its arrays cut or turned alike."""
        valid = None if self.valid is None else change(self.valid.view(np.uint8)).view(bool)  # OpenCV has no booleans
        return Rows(change(self.values), valid, None if self.alpha is None else change(self.alpha))

    def without_transparent(self) -> "Rows":
        if self.alpha is None:
            return self
        return self._replace(valid=self.alpha > 0 if self.valid is None else self.valid & (self.alpha > 0))


def rows_of(array: np.ndarray, bands: Bands) -> Rows:
    """From H×W values, or H×W×C. A second band of two, or a fourth of four, may be alpha."""
    array = np.atleast_3d(array)
    count = array.shape[2]
    indices = band_indices(bands, count, has_alpha=count in (2, 4))
    alpha = array[..., -1] if count in (2, 4) and count - 1 not in indices else None
    if len(indices) == 1:
        return Rows(array[..., 0], alpha=alpha)
    return Rows(array[..., :3] if indices == [0, 1, 2] else array[..., indices], alpha=alpha)


def band_indices(bands: Bands, count: int, has_alpha: bool = False) -> list[int]:
    """One or three, counted from 0, of an image with `count` bands. Its alpha is among those."""
    if bands is None:
        if count - has_alpha > MAX_UNCHOSEN:
            raise BandError(f"it has {count} bands, but a model reads 1 or 3")
        return [0, 1, 2] if count - has_alpha >= 3 else [0]
    if count == 1 and bands == (1, 2, 3):
        return [0]
    if max(bands) > count:
        raise BandError(f"it has {count} band(s), but bands {spell(bands)} were requested")
    return [band - 1 for band in bands]


def spell(bands: tuple[int, ...]) -> str:
    """As `--bands` takes them."""
    return ",".join(map(str, bands))
