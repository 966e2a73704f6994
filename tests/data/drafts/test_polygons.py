"""Polygons are few and short, keep their holes, and give the label back."""

import cv2
import numpy as np
import pytest

from dpcl_cli.data.drafts.outlines import Outlines
from dpcl_cli.data.drafts.shapes import COCO_PEN, LABELME_PEN, as_shapes
from tests.data.drafts.labels import blobs

every_pen = pytest.mark.parametrize("pen", [COCO_PEN, LABELME_PEN], ids=["coco", "labelme"])


@every_pen
def test_without_tolerance_any_noise_is_exact(pen):
    rng = np.random.default_rng(0)
    for _ in range(40):
        label = rng.choice(3, rng.integers(1, 16, 2), p=rng.dirichlet([1, 1, 1])).astype(np.uint8)
        outlines = Outlines(label, [0, 1, 2])
        for index in range(3):
            assert np.array_equal(pen.fill(outlines.polygons(index, 0, pen.grid), label.shape), label == index)


@every_pen
def test_a_ring_is_one_short_polygon_with_its_hole_and_without_specks(pen):
    label = np.zeros((480, 640), np.uint8)
    cv2.circle(label, (300, 240), 150, 1, 80)
    label[10, 10], label[240, 150] = 1, 0
    (polygon,) = as_shapes(label, 0, pen).polygons[1]
    filled = pen.fill([polygon], label.shape)
    assert len(polygon) < 80
    assert not filled[240, 200:400].any() and filled[230:250, 120:180].all()


@every_pen
def test_a_lone_small_object_and_a_thin_line_survive(pen):
    for place in (np.s_[100:103, 100:103], np.s_[50:400, 300:301]):
        label = np.zeros((480, 640), np.uint8)
        label[place] = 1
        assert np.array_equal(as_shapes(label, 0, pen).drawn, label)


def test_neighbours_share_their_border():
    label = blobs(1, (200, 300), blur=20)
    polygons = as_shapes(label, None, COCO_PEN).polygons
    cover = sum(COCO_PEN.fill(each, label.shape).astype(int) for each in polygons.values())
    assert (cover == 1).all()
