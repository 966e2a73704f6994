"""The faults of the real downloads."""

import json
import unicodedata

import numpy as np
import pytest
from PIL import Image

from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.errors import DpclError
from dpcl_cli.stages.prepare import prepare
from tests.data import miniatures as mini

IMAGE, LABEL = "images/00001.png", "labels/00001.png"


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def break_link(path):
    path.unlink()
    path.symlink_to("nowhere")


def first_frame(run):
    dataset = open_dataset(run, "a")
    return dataset, dataset.scoring_frames()[0]


@pytest.mark.parametrize(
    ("spoil", "spoiled", "named", "reason"),
    [
        (cut, IMAGE, IMAGE, "truncated"),
        (cut, LABEL, LABEL, "truncated"),
        (lambda path: cut(mini.save(path, mini.FORMS["synthia-ids"](mini.truth(0)))), LABEL, LABEL, "truncated"),
        (lambda path: path.write_bytes(b""), IMAGE, IMAGE, "empty"),
        (lambda path: path.write_text("<html>"), LABEL, LABEL, "not an image"),
        (lambda path: path.write_bytes(b"\0\0\0\x18ftypheic" + bytes(99)), IMAGE, IMAGE, "HEIC"),
        (lambda path: mini.save(path, mini.truth(0), format="JPEG"), LABEL, LABEL, "must be a PNG"),
        (break_link, IMAGE, IMAGE, "no such file"),
        (lambda path: path.unlink(), IMAGE, LABEL, "no image"),
        (lambda path: path.unlink(), LABEL, IMAGE, "no label"),
        (lambda path: mini.save(path, np.full(mini.SIZE, 255, np.uint8)), LABEL, LABEL, "no pixel of any class"),
        (lambda path: mini.save(path, mini.photo(0, (80, 48))), IMAGE, IMAGE, "48×80 and its label 80×48"),
        (lambda path: mini.save(path, mini.photo(0, (48, 82))), IMAGE, IMAGE, "82×48 and its label 80×48"),
        (lambda path: mini.save(path, mini.photo(0, (96, 160))), LABEL, LABEL, "like a photo"),
    ],
)
def test_a_bad_frame_is_skipped_and_listed(run, root, spoil, spoiled, named, reason):
    spoil(mini.write_folder(root, flat=True) / spoiled)
    result = prepare(run, "folder", root, name="a")
    [skip] = result["skipped"]
    assert skip["file"] == named and reason in skip["reason"]
    assert (result["splits"], result["class_pixels"]) == ({"val": 5}, mini.class_pixels(range(1, 6)))
    assert json.loads((run.path / "data/a/skipped.json").read_text())["skipped"] == [skip]


def test_a_label_of_the_same_shape_is_resized_and_counted_at_its_own_size(run, root):
    mini.save(mini.write_folder(root, flat=True) / IMAGE, mini.photo(0, (96, 162)))
    result = prepare(run, "folder", root, name="a")
    assert (result["resized"], result["class_pixels"]) == ([LABEL], mini.class_pixels())
    dataset, frame = first_frame(run)
    label = dataset.read_label(frame)
    assert label.shape == (frame.height, frame.width) == (96, 162)
    assert np.array_equal(dataset.read_label(frame, at_own_size=True), mini.truth(0))
    assert all(label[y, x] == index for index, y, x in frame.centroids if index not in (0, 10))


@pytest.mark.parametrize("label_heeds_exif", [True, False])
@pytest.mark.parametrize(("orientation", "quarter_turns"), [(6, 1), (3, 2), (8, 3)])
def test_the_orientation_is_the_one_that_fits_the_label(run, root, orientation, quarter_turns, label_heeds_exif):
    exif = Image.Exif()
    exif[274] = orientation
    stored = np.rot90(mini.photo(0), quarter_turns * label_heeds_exif)
    mini.save(mini.write_folder(root, flat=True) / IMAGE, stored, exif=exif)
    assert prepare(run, "folder", root, name="a")["skipped"] == []
    dataset, frame = first_frame(run)
    assert np.array_equal(dataset.read_image(frame), mini.photo(0))


def test_junk_links_and_spelling_have_no_effect(run, root, tmp_path):
    clean = prepare(run, "folder", mini.write_folder(root, flat=True))
    for junk in (".DS_Store", "images/._00001.png", "labels/Thumbs.db", "labels/__MACOSX/00009.png"):
        (root / junk).parent.mkdir(exist_ok=True)
        (root / junk).write_text("junk")
    (root / IMAGE).rename(root / "images/00001 é.PNG")
    (root / LABEL).rename(root / unicodedata.normalize("NFD", "labels/00001 é.png"))
    (root / "images").symlink_to((root / "images").rename(tmp_path / "elsewhere"))
    assert prepare(run, "folder", root) == clean


@pytest.mark.parametrize(
    ("second", "kept"), [("images/00001.webp", IMAGE), ("images/00001.HEIC", IMAGE), ("labels/00001.jpg", LABEL)]
)
def test_of_two_files_of_one_name_the_safer_is_used(run, root, second, kept):
    (mini.write_folder(root, flat=True) / second).touch()
    skips = prepare(run, "folder", root)["skipped"]
    assert skips == [{"file": second, "reason": f"{kept} has the same name"}]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (cut, "No image .* is usable.*truncated"),
        (lambda path: path.rename(path.with_name("other.png")), "has a label of the same name"),
        (lambda path: path.unlink(), "no image file in .*labels"),
        (lambda path: mini.save(path, np.full(mini.SIZE, 255, np.uint8)), "holds 255"),
    ],
)
def test_a_dataset_with_nothing_usable_is_refused(run, root, spoil, message):
    spoil(mini.write_folder(root, flat=True, splits={"val": [0]}) / LABEL)
    with pytest.raises(DpclError, match=message):
        prepare(run, "folder", root)
    assert run.datasets() == {}
