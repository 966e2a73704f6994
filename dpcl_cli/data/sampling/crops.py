"""Geometric augmentation. Only the pixels of the crop are resampled, never the whole frame."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cv2
import numpy as np

from dpcl_cli.config import Geometric
from dpcl_cli.data.classes import IGNORE


@dataclass(frozen=True)
class Crop:
    """A rectangle of a frame scaled by `scale`. Where it overhangs, the image is black and the label void."""

    scale: float
    top: int
    left: int
    size: tuple[int, int]
    flip: bool
    upside_down: bool = False
    transposed: bool = False  # last. With both flips, it gives every quarter turn and its mirror image

    @classmethod
    def draw(
        cls,
        shape: tuple[int, int],
        settings: Geometric,
        rng: np.random.Generator,
        point: tuple[int, int] | None = None,
        size_within: Callable[[int, int], tuple[int, int]] | None = None,
        turns: bool = False,
    ) -> "Crop":
        """A random crop of a frame with this `shape`, which contains `point` (y, x) if one is given.

        It is the square of the settings, unless `size_within` gives its size from the scaled frame's. It `turns`
        only if it may be mirrored too.
        """
        scale = rng.uniform(settings.min_scale, settings.max_scale) * settings.factor(shape[0])
        scaled = [max(int(side * scale), 1) for side in shape]
        size = size_within(*scaled) if size_within else (settings.size, settings.size)
        corner = []
        for axis, scaled_side in enumerate(scaled):
            first, last = sorted((0, scaled_side - size[axis]))
            if settings.centred and first < 0:
                first = last = -(-first // 2)
            low, high = first, last
            if point is not None:
                inside = min(int((point[axis] + 0.5) * scale), scaled_side - 1)
                low, high = inside - size[axis], inside
                if not settings.centred:
                    low, high = max(first, low + 1), min(last, high)
            corner.append(min(max(int(rng.integers(low, high + 1)), first), last))
        crop = cls(scale, corner[0], corner[1], size, settings.flip and rng.random() < 0.5)
        if turns and settings.flip:
            return replace(crop, upside_down=rng.random() < 0.5, transposed=rng.random() < 0.5)
        return crop

    @property
    def shape(self) -> tuple[int, int]:
        """Of the pixels that it gives."""
        return (self.size[1], self.size[0]) if self.transposed else self.size

    def square(self, top: int, left: int, side: int) -> "Crop":
        """A part of this crop, placed by the pixels that it gives."""
        if self.transposed:
            top, left = left, top
        if self.upside_down:
            top = self.size[0] - side - top
        if self.flip:
            left = self.size[1] - side - left
        return replace(self, top=self.top + top, left=self.left + left, size=(side, side))

    def of_image(self, image: np.ndarray) -> np.ndarray:
        (rows, row_inside), (columns, column_inside) = self._sources(image.shape[:2])
        margin = 4  # for the cubic kernel and the blur
        top, left = (max(int(sources.min()) - margin, 0) for sources in (rows, columns))
        region = image[top : int(rows.max()) + margin + 1, left : int(columns.max()) + margin + 1]
        if self.scale < 0.9:  # a cubic kernel alone would alias
            region = cv2.GaussianBlur(region, (0, 0), 0.35 * (self.scale**-2 - 1) ** 0.5)
        step = 1 / self.scale
        to_source = np.array([[-step if self.flip else step, 0, columns[0] - left], [0, step, rows[0] - top]])
        flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
        crop = cv2.warpAffine(region, to_source, self.size[::-1], flags=flags, borderMode=cv2.BORDER_REPLICATE)
        crop[~row_inside] = crop[:, ~column_inside] = 0
        return self._turned(crop)

    def of_label(self, label: np.ndarray) -> np.ndarray:
        (rows, row_inside), (columns, column_inside) = self._sources(label.shape)
        nearest_rows, nearest_columns = (np.floor(sources + 0.5).astype(np.intp) for sources in (rows, columns))
        crop = label.take(nearest_rows, 0, mode="clip").take(nearest_columns, 1, mode="clip")
        crop[~row_inside] = crop[:, ~column_inside] = IGNORE
        return self._turned(crop)

    def _turned(self, crop: np.ndarray) -> np.ndarray:
        crop = cv2.flip(crop, 0) if self.upside_down else crop
        return cv2.transpose(crop) if self.transposed else crop

    def _sources(self, shape: tuple[int, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For rows, then columns: where in the frame each pixel's centre lies, and whether that is inside it."""
        rows, columns = self.top + np.arange(self.size[0]), self.left + np.arange(self.size[1])
        return [
            ((scaled + 0.5) / self.scale - 0.5, (scaled >= 0) & (scaled < max(int(side * self.scale), 1)))
            for scaled, side in zip((rows, columns[::-1] if self.flip else columns), shape, strict=True)
        ]
