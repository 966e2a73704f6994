"""Whether left and right matter is seen from the labels."""

import cv2
import numpy as np
import pytest

from dpcl_cli.data.prepared.sides import _named_pair, evidence_in_labels

DARK, GREEN = (40, 40, 40), (40, 200, 40)


def draw(blobs, rng):
    """Each blob is a class, its x, its half width and height, and its colour."""
    label, image = np.zeros((64, 64), np.uint8), rng.integers(180, 200, (64, 64, 3), np.uint8)
    for index, x, axes, color in blobs:
        centre = (int(x + rng.integers(-2, 3)), int(32 + rng.integers(-3, 4)))
        cv2.ellipse(label, centre, axes, 0, 0, 360, index, -1)
        cv2.ellipse(image, centre, axes, 0, 0, 360, color, -1)
    return label, image


def pair(first, second, axes=(9, 18), color=DARK):
    return [(1, first, axes, DARK), (2, second, axes, color)]


@pytest.mark.parametrize(
    ("blobs", "evidence"),
    [
        (lambda number: pair(48, 16), "swap 左肺 and 右肺"),
        (lambda number: pair(8 + 2 * number, 20 + 2 * number, (3, 3)), "swap"),  # eyes, anywhere in the frame
        (lambda number: pair(48, 16)[number % 2 :][:1], "swap"),  # never in one frame
        (lambda number: [(1, 48, (9, 18), DARK), (0, 16, (9, 18), DARK)], "左肺 stays on one side"),
        (lambda number: pair(48, 16) if number % 2 else pair(16, 48), None),
        (lambda number: pair(48, 16, color=GREEN), None),
        (lambda number: pair(48, 16)[:1], None),
        (lambda number: [(1, 48, (9, 18), DARK), (1, 16, (9, 18), DARK)], None),
    ],
)
def test_only_classes_that_a_mirror_would_confuse_count(blobs, evidence):
    rng = np.random.default_rng(0)
    labels, images = zip(*(draw(blobs(number), rng) for number in range(16)), strict=True)
    found = evidence_in_labels(("背景", "左肺", "右肺"), labels, images.__getitem__)
    assert evidence in found if evidence else found is None


@pytest.mark.parametrize(("ways", "is_found"), [((1, -1), True), ((1, 1), False), (None, False)])
def test_arrows_that_point_opposite_ways_count_wherever_they_lie(ways, is_found):
    rng, labels = np.random.default_rng(0), np.zeros((16, 64, 64), np.uint8)
    for number, label in enumerate(labels):
        way = ways[number % 2] if ways else rng.choice((1, -1))
        cv2.fillPoly(label, [np.array([(-9, 0), (9, -7), (9, 7)]) * (way, 1) + rng.integers(12, 52, 2)], 1 + number % 2)
    found = evidence_in_labels(("road", "a", "b"), labels, lambda place: np.dstack([200 * (labels[place] > 0)] * 3))
    assert "mirror images" in found if is_found else found is None


@pytest.mark.parametrize(
    ("names", "is_pair"),
    [
        ("Left-arm,Right-arm", True),
        ("turnleft,turnright", True),
        ("lung_l1,lung_r1", True),
        ("lake,rake", False),
        ("kidney_R,kidney_L", True),
        ("left ventricle,right of way", False),
        ("cleft,bright", False),
    ],
)
def test_names_count_in_pairs(names, is_pair):
    assert bool(_named_pair(names.split(","))) == is_pair
