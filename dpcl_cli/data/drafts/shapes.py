"""A predicted label as shapes that are easy to edit, and that a tool draws back nearly as they were."""

import math
from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np
from PIL import Image, ImageDraw
from pycocotools import mask as runs
from scipy import ndimage

from dpcl_cli.data.annotations.shapes import from_polygons
from dpcl_cli.data.classes import IGNORE
from dpcl_cli.data.drafts.outlines import Grid, Outlines, on_corners, on_pixels, tightened

FIRST_TOLERANCE = 1 / 400  # of the diagonal
TIGHTENING = 0.85  # of the tolerance, at each try; less if far too many pixels are wrong
MAX_WRONG = 0.018  # of all pixels
MAX_WRONG_IN_OBJECTS = 0.15  # of the pixels outside the commonest class, or a small object could go missing whole


class Pen(NamedTuple):
    """How a tool turns polygons into pixels."""

    grid: Grid
    fill: Callable[[list[np.ndarray], tuple[int, int]], np.ndarray]


def _fill_as_coco(polygons: list[np.ndarray], size: tuple[int, int]) -> np.ndarray:
    return runs.decode(from_polygons([polygon.ravel().tolist() for polygon in polygons], size)).view(bool)


def _fill_as_labelme(polygons: list[np.ndarray], size: tuple[int, int]) -> np.ndarray:
    pen = ImageDraw.Draw(mask := Image.new("L", size[::-1]))
    for polygon in polygons:
        pen.polygon(polygon.ravel().tolist(), 1, 1)
    return np.asarray(mask).view(bool)


COCO_PEN = Pen(on_corners, _fill_as_coco)  # which CVAT uses too
LABELME_PEN = Pen(on_pixels, _fill_as_labelme)


class Shapes(NamedTuple):
    polygons: dict[int, list[np.ndarray]]  # by class, from the largest class to the smallest
    drawn: np.ndarray  # the label that they give in that order, with the unlabelled pixels on top


def as_shapes(label: np.ndarray, background: int | None, pen: Pen) -> Shapes:
    """The tolerance shrinks until few pixels are wrong, whichever of two overlapping polygons a tool puts on top."""
    areas, is_labelled = np.bincount(label.ravel(), minlength=256)[:IGNORE], label != IGNORE
    allowed = min(MAX_WRONG * label.size, MAX_WRONG_IN_OBJECTS * (areas.sum() - areas.max()))
    classes = [index for index in np.argsort(-areas, kind="stable").tolist() if areas[index] and index != background]
    tolerance = max(FIRST_TOLERANCE * math.hypot(*label.shape), 1)
    while True:
        outlines = Outlines(_tidied(label, tolerance), classes)
        polygons = {index: outlines.polygons(index, tolerance, pen.grid) for index in classes}
        drawn = np.full(label.shape, IGNORE if background is None else background, np.uint8)
        is_wrong = np.zeros(label.shape, bool)
        for index in classes:
            is_filled = pen.fill(polygons[index], label.shape)
            drawn[is_filled] = index
            is_wrong |= is_filled != (label == index)
        if (wrong := np.count_nonzero(is_wrong & is_labelled)) <= allowed or not tolerance:
            return Shapes(polygons, np.where(is_labelled, drawn, label))
        tolerance = tightened(tolerance, min(max(allowed / wrong, 0.5), TIGHTENING))


def _tidied(label: np.ndarray, tolerance: float) -> np.ndarray:
    """Specks join their surroundings. Regions also reach under the unlabelled pixels, to leave no gap beside them."""
    is_open = label == IGNORE
    for index in np.flatnonzero(np.bincount(label.ravel())[:IGNORE]):
        _, regions, statistics, _ = cv2.connectedComponentsWithStats((label == index).view(np.uint8))
        is_speck = statistics[:, cv2.CC_STAT_AREA] < (3 * tolerance) ** 2
        if is_speck[1:].any():
            is_speck[0] = False  # which stands for all other classes
            is_open |= is_speck[regions]
    if is_open.all() or not is_open.any():
        return label
    distances, nearest = ndimage.distance_transform_edt(is_open, return_indices=True)
    return np.where(distances <= 3 * tolerance, label[tuple(nearest)], label)
