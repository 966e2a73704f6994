"""Overlaps, holes, crowds and faults of polygons and run lengths."""

import base64
import io
import json

import numpy as np
import pytest
from PIL import Image
from pycocotools.coco import COCO

from dpcl_cli.data.formats import coco
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.errors import DpclError
from dpcl_cli.stages.prepare import prepare
from tests.data import exports
from tests.data.exports import HEIGHT, WIDTH
from tests.data.miniatures import save

BLANK = np.zeros((HEIGHT, WIDTH), np.uint8)


def square(left, top, side):
    return [left, top, left + side, top, left + side, top + side, left, top + side]


def first_label(run, root, **options):
    prepare(run, "folder", root, name="a", **options)
    dataset = open_dataset(run, "a")
    return dataset.read_label(dataset.scoring_frames()[0])


def write_coco(root, *shapes, **more):
    save(root / "images/0.jpg", exports.photo(BLANK))
    document = exports.coco_document({"0.jpg": BLANK}, lambda _: shapes)
    document["annotations"][-1] |= more
    return exports.text(root / "annotations/instances_default.json", document)


@pytest.mark.parametrize("seed", range(5))
def test_coco_masks_are_those_of_pycocotools(run, root, seed):
    rng = np.random.default_rng(seed)
    file = write_coco(root, (1, rng.uniform(-5, 50, (2, 14)).tolist()), (1, rng.uniform(0, 40, (1, 8)).tolist()))
    reference = COCO(file)
    expected = np.max([reference.annToMask(annotation) for annotation in reference.anns.values()], 0)
    assert np.array_equal(first_label(run, root), expected)


@pytest.mark.parametrize("order", [1, -1])
def test_the_smaller_shape_lies_on_top(run, root, order):
    write_coco(root, *[(1, [square(0, 0, 20)]), (2, [square(4, 4, 4)])][::order])
    assert np.bincount(first_label(run, root).ravel()).tolist() == [BLANK.size - 400, 384, 16]


@pytest.mark.parametrize(("more", "value"), [({"iscrowd": 1}, 2), ({"segmentation": [], "bbox": [18, 0, 4, 4]}, 255)])
def test_crowds_and_bare_boxes_lie_beneath(run, root, more, value):
    write_coco(root, (1, [square(0, 0, 20)]), (2, [square(18, 0, 4)]), **more)
    assert np.bincount(first_label(run, root).ravel())[[1, value]].tolist() == [400, 8]


def test_a_yolo_polygon_has_a_hole_by_a_bridge(run, root):
    save(root / "images/0.jpg", exports.photo(BLANK))
    ring = np.reshape([*square(0, 0, 20), 0, 0, *square(4, 4, 4), 4, 4], (-1, 2)) / (WIDTH, HEIGHT)
    exports.text(root / "labels/0.txt", "0 " + " ".join(map(str, ring.ravel())))
    assert first_label(run, root, classes="background,ring").sum() == 400 - 16


@pytest.mark.parametrize(
    "spell",
    [
        lambda row: row.replace(" ", "\t"),
        lambda row: row.replace(" ", ","),
        lambda row: row.replace(" ", ";").replace(".", ","),
    ],
)
def test_yolo_lines_take_any_separator(run, root, spell):
    exports.yolo(root, labels := exports.random_labels(0))
    for path in root.glob("*/labels/*"):
        path.write_text(spell(path.read_text()))
    assert prepare(run, "folder", root)["class_pixels"] == exports.counts(labels)


def test_labelme_draws_each_kind_of_shape_in_order(run, root):
    bitmap = io.BytesIO()
    Image.fromarray(np.eye(3, dtype=np.uint8)).save(bitmap, "PNG")
    shapes = [
        {"label": "a", "shape_type": "rectangle", "points": [[9, 9], [0, 0]]},
        {"label": "_background_", "shape_type": "polygon", "points": [[2, 2], [3, 2], [3, 3], [2, 3]]},
        {
            "label": "b",
            "shape_type": "mask",
            "points": [[20, 0], [22, 2]],
            "mask": base64.b64encode(bitmap.getvalue()).decode(),
        },
        {"label": "c", "shape_type": "circle", "points": [[30, 20], [30, 28]]},
        {"label": "__ignore__", "shape_type": "rectangle", "points": [[0, 9], [9, 9]]},
    ]
    save(root / "0.jpg", exports.photo(BLANK))
    exports.text(root / "0.json", exports.labelme_document("0.jpg", shapes))
    label = first_label(run, root)
    assert np.bincount(label.ravel())[[1, 2, 3, 255]].tolist() == [86, 3, pytest.approx(np.pi * 8.5**2, rel=0.05), 10]
    assert label[2, 22] == 2


@pytest.mark.parametrize(
    "outline",
    [
        [square(0, 0, 1e12)],
        [[0, 0, float("nan"), 1, 5, 5]],
        [["a"] * 6],
        {"size": [HEIGHT, WIDTH], "counts": [5, 5]},
        {"size": [HEIGHT, WIDTH], "counts": "55"},
        {"size": [WIDTH, HEIGHT], "counts": [BLANK.size]},
    ],
)
def test_a_malformed_annotation_costs_its_frame_alone(run, root, outline):
    exports.coco_runs(root, exports.random_labels(0))
    document = json.loads((file := root / "train/_annotations.coco.json").read_text())
    document["annotations"][0]["segmentation"] = outline
    exports.text(file, document)
    result = prepare(run, "folder", root)
    assert result["splits"] == {"train": 2, "val": 1}
    assert [(skip["file"], "malformed" in skip["reason"]) for skip in result["skipped"]] == [("train/0000.jpg", True)]


def test_an_absent_coco_image_is_not_replaced_by_its_namesake(run, root):
    exports.coco(root, exports.random_labels(0))
    (root / "train2017/0.jpg").unlink()
    assert prepare(run, "folder", root)["splits"] == {"train": 2, "val": 1}


def test_boxes_alone_are_refused(run, root):
    write_coco(root / "coco", (1, []))
    save(root / "yolo/images/0.jpg", exports.photo(BLANK))
    exports.text(root / "yolo/labels/0.txt", "0 0.5 0.5 0.1 0.1")
    for name in ("coco", "yolo"):
        with pytest.raises(DpclError, match="boxes or keypoints"):
            prepare(run, "folder", root / name)


def test_a_coco_file_past_the_limit_is_refused_unread(run, root):
    with write_coco(root, (1, [square(0, 0, 9)])).open("ab") as file:
        file.truncate(coco.MAX_BYTES + 1)
    with pytest.raises(DpclError, match="over the limit"):
        prepare(run, "folder", root)
