"""Labels that are not those of Cityscapes are never taken for them in silence."""

import io

import cv2
import numpy as np
import pytest
from PIL import Image

from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.runs.run import Run
from tests.data import exports
from tests.data import miniatures as mini
from tests.data.exports import counts, random_labels

TWO, THREE = random_labels(0, values=range(2)), random_labels(0, values=range(3))


def write(root, labels, store=lambda label: label, suffix="png"):
    return exports.write_masks(root, labels, "images/{name}.jpg", f"labels/{{name}}.{suffix}", store)


def notes(result):
    return " ".join(result["notes"])


@pytest.mark.parametrize(
    ("labels", "store", "cause"),
    [
        (TWO, lambda label: label * 255, "only 0 and 255"),
        (THREE, lambda label: mini.with_palette(label, exports.VOC_COLORS), "VOC's palette"),
        (THREE, lambda label: label * 100, "holds 100, 200"),
        (THREE, lambda label: mini.recode(label, exports.COLORS, 0), "#fa3253"),
        (TWO, lambda label: np.dstack([0 * label] * 3 + [255 * label]), "only 0 and 255"),
    ],
)
def test_what_contradicts_cityscapes_is_refused_with_options_that_work(dpcl, root, labels, store, cause):
    result = dpcl.follows("prepare", "folder", write(root, labels, store))
    assert cause in dpcl.refusal and "road" not in dpcl.refusal and "sky" not in dpcl.refusal
    assert sorted(result["class_pixels"].values()) == sorted(filter(None, counts(labels).values()))


def test_numbers_alone_get_a_warning_that_an_encoding_silences(dpcl, root):
    assert "--classes background,class1,class2" in notes(dpcl("prepare", "folder", write(root, THREE)))
    assert dpcl("prepare", "folder", root, "--encoding", "train-ids")["notes"] == []


@pytest.mark.parametrize("form", ["train-ids palette", "label-ids palette", "colors"])
def test_the_cityscapes_colours_are_evidence(dpcl, root, form):
    assert dpcl("prepare", "folder", mini.write_folder(root, form))["notes"] == []


def test_a_class_list_beside_the_labels_names_them(dpcl, root):
    exports.text(write(root, THREE) / "classes.txt", "sky\nsea\nboat")
    assert dpcl("prepare", "folder", root)["class_pixels"] == counts(THREE, ["sky", "sea", "boat"])


@pytest.mark.parametrize("text", ["\n".join(mini.NAMES), "labels/train/00001.png\nlabels/train/00002.png"])
def test_a_list_that_adds_nothing_changes_nothing(dpcl, root, text):
    exports.text(mini.write_folder(root) / "labels.txt", text)
    assert dpcl("prepare", "folder", root)["class_pixels"] == mini.class_pixels()


@pytest.mark.parametrize("values", [(0, 128, 255), (1, 2, 3), (0, 1, 2), [(v, 0, 0) for v in (1, 5, 9)]])
def test_a_value_for_each_class_is_taken_in_rising_order(dpcl, root, values):
    write(root, THREE, lambda label: mini.recode(label, values, 0))
    result = dpcl("prepare", "folder", root, "--classes", "a,b,c")
    assert result["class_pixels"] == counts(THREE, "abc")
    assert ("ascending order" in notes(result)) == (values != (0, 1, 2))


def test_255_stays_void_where_positions_fit(dpcl, root):
    write(root, THREE, lambda label: mini.recode(label, (0, 1, 255), 0))
    assert dpcl("prepare", "folder", root, "--classes", "a,b,c")["class_pixels"] == counts(THREE, "ab") | {"c": 0}


def test_classes_counted_from_one_get_their_map(dpcl, root):
    result = dpcl.follows("prepare", "folder", write(root, labels := random_labels(0)), "--classes", "soil,crop,weed")
    assert "{1: soil, 2: crop, 3: weed}" in dpcl.refusal
    assert list(result["class_pixels"].values()) == list(counts(labels).values())[1:]


def test_labels_in_the_alpha_channel_are_read(dpcl, root):
    write(root, TWO, lambda label: np.dstack([0 * label + 7] * 3 + [255 * label]))
    assert "alpha" in notes(dpcl("prepare", "folder", root, "--classes", "a,b"))
    dataset = open_dataset(Run.at(dpcl.run), root.name)
    assert np.array_equal(dataset.read_label(dataset.scoring_frames()[0]), TWO["train", "0000"])


def enlarged(picture, interpolation=cv2.INTER_LINEAR):
    return cv2.resize(picture, None, fx=3, fy=3, interpolation=interpolation)


def once_compressed(picture):
    Image.fromarray(enlarged(picture, cv2.INTER_NEAREST)[3:, 3:]).save(file := io.BytesIO(), "JPEG", quality=85)
    return np.asarray(Image.open(file))


@pytest.mark.parametrize(
    ("store", "options"),
    [
        (lambda label: enlarged(label * 13), []),
        (lambda label: enlarged(label * 255), ["--classes", "a,b"]),
        (lambda label: once_compressed(label * 255), ["--classes", "a,b"]),
        (
            lambda label: enlarged(mini.recode(label, exports.COLORS, 0)),
            ["--classes", "a,b", "--encoding", '{"#000000": a, "#fa3253": b}'],
        ),
    ],
)
def test_blended_labels_get_a_warning_and_can_be_snapped(dpcl, root, store, options):
    write(root, TWO, store)
    assert "interpolation" in notes(dpcl("prepare", "folder", root, *options))
    snapped = [count for count in dpcl("prepare", "folder", root, *options, "--snap")["class_pixels"].values() if count]
    assert snapped == pytest.approx([9 * count for count in counts(TWO, "ab").values()], rel=0.08)


def test_jpeg_labels_are_read_only_when_snapped(dpcl, root):
    write(root, TWO, lambda label: enlarged(label * 255, cv2.INTER_NEAREST)[3:, 3:], "jpg")
    result = dpcl.follows("prepare", "folder", root)
    assert "--snap" in dpcl.refusal
    assert list(result["class_pixels"].values()) == [
        sum(int((enlarged(it, 0)[3:, 3:] == v).sum()) for it in TWO.values()) for v in (0, 1)
    ]


def test_a_cure_that_does_not_suffice_is_offered_once(dpcl, root):
    write(root, TWO, lambda label: np.tile(label, 3), "jpg")
    assert dpcl.refuses("prepare", "folder", root).count("No image in") == 1


def test_a_few_stray_greys_are_ignored_or_snapped(dpcl, root):
    label = enlarged(THREE["train", "0000"], cv2.INTER_NEAREST)
    stored = mini.recode(label, (0, 128, 255), 0)
    stored[np.argwhere(label == 0)[0][0], np.argwhere(label == 0)[0][1] + np.arange(3)] = 7
    write(root, {(0, "a"): label}, lambda _: stored)
    expected, result = counts({0: label}, "abc"), dpcl("prepare", "folder", root, "--classes", "a,b,c")
    assert result["class_pixels"] == expected | {"a": expected["a"] - 3} and "--snap" in notes(result)
    assert dpcl("prepare", "folder", root, "--classes", "a,b,c", "--snap")["class_pixels"] == expected


def test_blank_frames_and_unread_pages_are_named(dpcl, root):
    mini.write_gtav(root)
    mini.save(root / "images/00002.png", np.full((*mini.SIZE, 3), 200, np.uint8))
    (root / "images/00003.png").unlink()
    mini.save(root / "images/00003.tif", mini.photo(0), save_all=True, append_images=[Image.fromarray(mini.photo(1))])
    blank, paged = dpcl("prepare", "gtav", root)["notes"][-2:]
    assert "blank" in blank and "00002.png" in blank and "pages" in paged and "00003.tif" in paged
