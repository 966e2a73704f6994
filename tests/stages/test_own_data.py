"""What a model takes over from its source: the colours, and the rule for images beyond 8 bits."""

import json

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image

import dpcl_cli
from dpcl_cli.data.files.images import read_image, to_rgb
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.runs.run import Run
from tests.conftest import TINY
from tests.data import exports
from tests.data import miniatures as mini

LABELS = exports.random_labels(0)
CLEAN = exports.photo(LABELS["train", "0000"]).astype(np.float32)
CLEAN[:2], CLEAN[-2:] = 0, 255
GREY = CLEAN[..., 1]


def opencv(path, values, *options):
    cv2.imwrite(str(path), values[..., ::-1] if values.ndim == 3 else values, options)


def planar(path, values):
    tifffile.imwrite(path, np.moveaxis(values, 2, 0), photometric="rgb", planarconfig="separate")


DEEP = {
    "thermal": ("png", (7400 + 2 * GREY).astype(np.uint16), opencv),
    "celsius": ("tif", GREY / 8 - 5, tifffile.imwrite),
    "signed": ("tif", (4 * GREY - 600).astype(np.int16), tifffile.imwrite),
    "12-bit png": ("png", (16 * CLEAN).astype(np.uint16), opencv),
    "12-bit lzw": ("tif", (16 * CLEAN).astype(np.uint16), opencv),
    "12-bit planar": ("tif", (16 * CLEAN).astype(np.uint16), planar),
    "reflectance": ("tif", CLEAN / 2000, lambda path, values: tifffile.imwrite(path, values, photometric="rgb")),
}


def write_deep(root, case):
    suffix, values, write = DEEP[case]
    (root / "images").mkdir(parents=True)
    for (_, name), label in LABELS.items():
        write(root / f"images/{name}.{suffix}", values)
        mini.save(root / f"labels/{name}.png", label)
    return root / f"images/0000.{suffix}"


@pytest.mark.parametrize("case", DEEP)
def test_a_deep_image_keeps_its_contrast_in_the_dataset_the_file_and_the_array(dpcl, tmp_path, case):
    file, values = write_deep(tmp_path / "a", case), DEEP[case][1]
    dpcl("prepare", "folder", tmp_path / "a")
    dataset = open_dataset(Run.at(dpcl.run), "a")
    expected = CLEAN if values.ndim == 3 else np.dstack([GREY] * 3)
    for image in (dataset.read_image(dataset.scoring_frames()[0]), read_image(file, "auto"), to_rgb(values, "stretch")):
        assert np.abs(image - expected).max() <= 1


def test_gaps_and_a_hot_pixel_cost_no_contrast():
    values = GREY.copy()
    values[5:9], values[9:12], values[12, 0] = np.nan, -9999, 1e6
    assert np.array_equal(to_rgb(values, "stretch")[13:, :, 0], GREY[13:])


@pytest.mark.parametrize("widen", [lambda dark: dark.astype(np.uint16) * 257, lambda dark: dark / 255])
def test_a_dark_photo_that_was_widened_stays_as_it_is(widen):
    dark = CLEAN.astype(np.uint8) // 8
    assert np.array_equal(to_rgb(widen(dark), "auto"), dark)


def test_seven_bands_are_refused_by_their_number(dpcl, tmp_path):
    file = write_deep(tmp_path / "a", "signed")
    for path in file.parent.iterdir():
        tifffile.imwrite(path, np.ones((32, 48, 7), np.uint16), photometric="minisblack", planarconfig="contig")
    assert "7 bands" in dpcl.refuses("prepare", "folder", tmp_path / "a")


def test_a_model_reads_deep_images_as_in_training_and_an_earlier_one_as_it_did(dpcl, tmp_path):
    file, values = write_deep(tmp_path / "a", "thermal"), DEEP["thermal"][1]
    dpcl("prepare", "folder", tmp_path / "a", "--classes", "a,b,c,d", "--val-share", 0.25, "--recipe", TINY)
    record = dpcl.run / "seg" / dpcl("train-seg")["version"] / "stage.json"
    for eight_bits in (GREY.astype(np.uint8), (values >> 8).astype(np.uint8)):
        model, written = dpcl_cli.open_run(dpcl.run).model(), dpcl("predict", file)["images"][0]
        assert np.array_equal(model.project(values), model.project(eight_bits))
        assert np.array_equal(Image.open(written["output"]), model.segment(eight_bits))
        content = json.loads(record.read_text())
        content["result"].pop("depth", None)
        record.write_text(json.dumps(content))
    assert "little contrast" in dpcl.said


def test_pictures_have_the_exports_colours_and_a_clear_background(dpcl, tmp_path):
    exports.cvat(tmp_path / "a", LABELS)
    preview = np.asarray(Image.open(dpcl("prepare", "folder", tmp_path / "a", "--recipe", TINY)["preview"]))
    assert all((preview == color).all(2).sum() > 1000 for color in exports.COLORS)
    dpcl("train-seg", "--ssdp", "none")
    written = dpcl("predict", tmp_path / "a/JPEGImages/0000.jpg")["images"][0]
    assert Image.open(written["output"]).getpalette()[:12] == np.ravel(exports.COLORS).tolist()
    assert (
        dpcl_cli.open_run(dpcl.run).model().colors.tolist()
        == dpcl("evaluate")["colors"]
        == [*map(list, exports.COLORS)]
    )
