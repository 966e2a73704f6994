"""Polygons and run lengths as one label. pycocotools does the rasterising."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pycocotools import mask as runs

from dpcl_cli.data.classes import IGNORE
from dpcl_cli.data.files.images import UnusableFile, resize_label

MAX_REACH = 10  # image sides; the rasteriser walks every edge, also outside the image
ELLIPSE_POINTS = 180
BOXES_NOTE = (
    "{} objects have only a box and no outline. "
    "The pixels in these boxes are ignored, unless another shape covers them."
)

# pycocotools 2.0 builds its arrays in a way that NumPy 2 accepts, but remarks on.
warnings.filterwarnings("ignore", "__array__ implementation", DeprecationWarning)


class Shape(NamedTuple):
    class_index: int
    encoded: Any
    is_crowd: bool = False


def bare_box(left: float, top: float, width: float, height: float, size: tuple[int, int]) -> Shape:
    """An object without an outline. Its box is ignored wherever no shape covers it."""
    return Shape(IGNORE, from_box(left, top, width, height, size), is_crowd=True)


def from_polygons(polygons: Iterable[Sequence[float]], size: tuple[int, int]) -> Any:
    """The union of polygons given as x, y, x, y…"""
    points = [np.asarray(polygon, np.float64).reshape(-1, 2) for polygon in polygons]
    if not all((np.abs(each) <= MAX_REACH * max(size)).all() for each in points):
        raise ValueError("a point lies far outside the image")
    areas = [each.ravel().tolist() for each in points if len(each) >= 3]
    return runs.merge(runs.frPyObjects(areas, *size)) if areas else from_runs([size[0] * size[1]], size)


def from_box(left: float, top: float, width: float, height: float, size: tuple[int, int]) -> Any:
    right, bottom = left + width, top + height
    return from_polygons([[left, top, right, top, right, bottom, left, bottom]], size)


def ellipse(centre: Sequence[float], radii: Sequence[float], angle: float) -> list[float]:
    """As a polygon."""
    steps = np.linspace(0, math.tau, ELLIPSE_POINTS, endpoint=False)
    return turned(centre, np.column_stack([np.cos(steps), np.sin(steps)]) * radii, angle)


def turned(centre: Sequence[float], offsets: np.ndarray, angle: float) -> list[float]:
    """The polygon of these points about a centre, turned clockwise by an angle in radians."""
    cos, sin = math.cos(angle), math.sin(angle)
    return (offsets @ [(cos, sin), (-sin, cos)] + centre).ravel().tolist()


def from_runs(counts: list[int] | str, size: tuple[int, int]) -> Any:
    encoded = {"size": list(size), "counts": counts}
    if isinstance(counts, list):
        encoded = runs.frPyObjects(encoded, *size)
    if _length(encoded["counts"]) != size[0] * size[1]:  # the decoder would leave the rest of the mask unwritten
        raise ValueError("the run lengths do not add up to the image size")
    return encoded


def resized(encoded: Any, size: tuple[int, int]) -> Any:
    return runs.encode(np.asfortranarray(resize_label(runs.decode(encoded), size)))


def _length(compressed: Any) -> int:
    """The sum of the runs. Each takes 5 bits a character, and from the fourth on is relative to the last but one."""
    counts: list[int] = []
    value = shift = 0
    for byte in compressed.encode() if isinstance(compressed, str) else compressed:
        bits = byte - 48
        value, shift = value | (bits & 31) << shift, shift + 5
        if not 0 <= bits < 64 or shift > 35:
            return -1
        if not bits & 32:
            if bits & 16:  # the sign
                value -= 1 << shift
            counts.append(value + counts[-2] if len(counts) > 2 else value)
            value = shift = 0
    return sum(counts) if not shift and min(counts, default=0) >= 0 else -1


def paint(shapes: Iterable[Shape], size: tuple[int, int], background: int) -> np.ndarray:
    """Bare boxes lie lowest, then crowds. Of two other shapes, the smaller lies on top."""
    label = np.full(size, background, np.uint8, order="F")
    for shape in sorted(
        shapes, key=lambda it: (not it.is_crowd, it.is_crowd and it.class_index != IGNORE, -int(runs.area(it.encoded)))
    ):
        np.copyto(label, shape.class_index, "unsafe", where=runs.decode(shape.encoded).view(bool))
    return np.ascontiguousarray(label)


@contextmanager
def malformed(path: Path) -> Iterator[None]:
    """A malformed annotation makes only its own frame unusable."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:120]
        raise UnusableFile(path, f"an annotation is malformed: {reason}") from None
