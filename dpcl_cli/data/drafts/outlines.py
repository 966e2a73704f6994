"""The outlines of a label's regions as simplified polygons, each joined to its holes by a bridge.

Regions are traced at twice their size. A traced point then tells both the pixel that it lies in and the nearest corner
between pixels, and two neighbouring regions have the very same corners.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

Point = tuple[int, int]
Grid = Callable[[np.ndarray], np.ndarray]
"""From traced points to those of a polygon."""

MIN_TOLERANCE = 0.75  # pixels; anything finer keeps every step of an outline
MAX_AREA_ERROR = 0.2  # of one outline, so that a thin region does not collapse into a line


def tightened(tolerance: float, factor: float) -> float:
    """After the finest tolerance comes none."""
    return max(tolerance * factor, MIN_TOLERANCE) if tolerance > MIN_TOLERANCE else 0


def on_corners(points: np.ndarray) -> np.ndarray:
    """For tools that fill the pixels whose centres lie inside a polygon."""
    return (points + 1) // 2


def on_pixels(points: np.ndarray) -> np.ndarray:
    """For tools that also fill the outline itself."""
    return points // 2


class _Bridge(NamedTuple):
    hole: int
    start: Point  # the hole's leftmost point
    end: Point  # on the next outline to its left


class _Traced(NamedTuple):
    rings: list[np.ndarray]
    bridges: list[_Bridge]  # from right to left, so that a hole has received its own before it is joined to another


class Outlines:
    def __init__(self, label: np.ndarray, classes: list[int]) -> None:
        self._traced = {index: _trace(label == index) for index in classes}
        self._is_fixed = _junctions(label)
        for bridge in (bridge for traced in self._traced.values() for bridge in traced.bridges):
            x, y = on_corners(np.array([bridge.start, bridge.end])).T
            self._is_fixed[y, x] = True

    def polygons(self, index: int, tolerance: float, grid: Grid) -> list[np.ndarray]:
        """One polygon of N×2 points for each region of the class. With no tolerance, they are exact."""
        rings, bridges = self._traced[index]
        ends = {point for bridge in bridges for point in (bridge.start, bridge.end)}
        paths = {number: self._simplified(ring, tolerance, ends) for number, ring in enumerate(rings)}
        owners = {point: number for number, path in paths.items() for point in ends.intersection(path)}
        for hole, start, end in bridges:
            inner, outer = paths.pop(hole), paths[owners[end]]
            turn, place = inner.index(start), outer.index(end)
            outer[place:place] = [end, *inner[turn:], *inner[:turn], start]
        return [_without_repeats(grid(np.array(path))) for path in paths.values()]

    def _simplified(self, ring: np.ndarray, tolerance: float, ends: set[Point]) -> list[Point]:
        points, corners = _as_points(ring), on_corners(ring)
        firsts = np.flatnonzero((corners != np.roll(corners, 1, axis=0)).any(axis=1))  # of the points at each corner
        outline, bridged = corners[firsts], [place for place, point in enumerate(points) if point in ends]
        area = cv2.contourArea(outline)
        while tolerance:
            kept = _kept_corners(outline, self._is_fixed[outline[:, 1], outline[:, 0]], tolerance)
            if abs(cv2.contourArea(outline[kept]) - area) <= MAX_AREA_ERROR * area:
                firsts[np.searchsorted(firsts, bridged, "right") - 1] = bridged
                return [points[place] for place in firsts[kept]]
            tolerance = tightened(tolerance, 0.5)
        steps = ring - np.roll(ring, 1, axis=0)
        turns = np.flatnonzero((steps != np.roll(steps, -1, axis=0)).any(axis=1))
        return [points[place] for place in sorted({*turns.tolist(), *bridged})]


def _trace(mask: np.ndarray) -> _Traced:
    doubled = cv2.resize(mask.view(np.uint8), None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
    contours, _ = cv2.findContours(doubled, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)
    rings, bridges = [contour[:, 0] for contour in contours], []
    for number, ring in enumerate(rings):
        if cv2.contourArea(ring, oriented=True) > 0:  # a hole runs the other way round
            x, y = min(_as_points(ring))
            gaps = np.flatnonzero(doubled[y, :x] == 0)
            bridges.append(_Bridge(number, (x, y), (int(gaps[-1]) + 1 if len(gaps) else 0, y)))
    return _Traced(rings, sorted(bridges, key=lambda bridge: bridge.start, reverse=True))


def _junctions(label: np.ndarray) -> np.ndarray:
    """The corners at which three or more borders meet, and the four of the image."""
    padded = np.pad(label.astype(np.int16), 1, constant_values=-1)
    upright = (padded[:, 1:] != padded[:, :-1]).view(np.uint8)
    level = (padded[1:] != padded[:-1]).view(np.uint8)
    junctions = upright[1:] + upright[:-1] + level[:, 1:] + level[:, :-1] >= 3
    junctions[:: label.shape[0], :: label.shape[1]] = True
    return junctions


def _kept_corners(outline: np.ndarray, is_fixed: np.ndarray, tolerance: float) -> list[int]:
    """Each stretch between fixed corners is simplified alone, so the regions on its two sides get the same line."""
    fixed = set(np.flatnonzero(is_fixed).tolist())
    if len(set(_as_points(outline[is_fixed]))) < 2:
        fixed.update(np.lexsort(outline.T)[[0, -1]].tolist())
    starts, twice, kept = sorted(fixed), np.concatenate([outline, outline]), []
    for start, stop in pairwise([*starts, starts[0] + len(outline)]):
        stretch = twice[start : stop + 1]
        direction = 1 if stretch[0].tolist() < stretch[-1].tolist() else -1
        chosen = set(_as_points(cv2.approxPolyDP(np.ascontiguousarray(stretch[::direction]), tolerance, False)[:, 0]))
        inner = (place for place, point in enumerate(_as_points(stretch[1:-1]), start + 1) if point in chosen)
        kept += [start, *inner]
    return [place % len(outline) for place in kept]


def _without_repeats(polygon: np.ndarray) -> np.ndarray:
    """The result has at least three points, which LabelMe asks even of a single pixel."""
    distinct = polygon[(polygon != np.roll(polygon, 1, axis=0)).any(axis=1)]
    return distinct if len(distinct) >= 3 else np.resize(distinct if len(distinct) else polygon, (3, 2))


def _as_points(array: np.ndarray) -> list[Point]:
    return list(zip(array[:, 0].tolist(), array[:, 1].tolist(), strict=True))
