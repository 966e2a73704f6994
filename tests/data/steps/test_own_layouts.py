"""Layouts of no known tool: by options, and by the command that a refusal ends with."""

import numpy as np
import pytest

from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.runs.run import Run
from tests.data import exports
from tests.data import miniatures as mini
from tests.data.exports import counts, random_labels, write_masks

LABELS = random_labels(0, 8)
CLASSES = ["--classes", ",".join(exports.NAMES)]

# The image and the label of a frame, and the patterns for them.
LAYOUTS = [
    ("photos/{name}.jpg", "truth/{name}_mask.png", "photos", "truth"),
    ("701/{name}.ppm", "approved/{name}_L.png", "701", "approved"),
    ("{split}/fundus/{name}_{split}.tif", "{split}/1st/{name}_manual1.gif", "fundus", "1st"),
    ("a/frame_{name}.png", "b/gt_{name}.png", "a", "b"),
    ("{name}.bmp", "{name}.png", "*.bmp", "*.png"),
    ("all/{name}.bmp", "all/{name}.png", "all", "all"),
    ("{name}.png", "{name}_mask.png", ".", "*_mask.png"),
    ("{split}/{name}_sat.jpg", "{split}/{name}_mask.png", "*/*_sat.jpg", "*/*_mask.png"),
    ("Town{name}/left/0.png", "Town{name}/tags/0.png", "*/left", "*/tags"),
    ("x/case{name}/scan.png", "x/case{name}/outline.png", "**/scan.png", "**/outline.png"),
    ("{split}/{name}.png", "{split}annot/{name}.png", "train|val", "*annot"),
]


def assert_pairs_are_right(dpcl, result):
    dataset = open_dataset(Run.at(dpcl.run), result["name"])
    frames = [frame for split in dataset.splits.values() for frame in split]
    assert len(frames) == len(LABELS)
    for frame in frames:
        image = dataset.read_image(frame).astype(int)
        nearest = min(LABELS.values(), key=lambda label: np.abs(image - exports.photo(label)).mean())
        assert (dataset.read_label(frame) == nearest).all()
    dataset.check_unchanged(frames)


@pytest.mark.parametrize(("image", "label", "images", "labels"), LAYOUTS)
def test_three_options_read_any_layout(dpcl, root, image, label, images, labels):
    write_masks(root, LABELS, image, label, lambda it: it * 70)
    result = dpcl("prepare", "folder", root, "--images", images, "--labels", labels, *CLASSES)
    assert result["class_pixels"] == counts(LABELS)
    assert result["splits"] == ({"train": 6, "val": 2} if "{split}" in image else {"val": 8})
    assert_pairs_are_right(dpcl, result)


@pytest.mark.parametrize(("image", "label"), [layout[:2] for layout in LAYOUTS])
def test_without_them_the_refusal_finds_them(dpcl, root, image, label):
    result = dpcl.follows("prepare", "folder", write_masks(root, LABELS, image, label, lambda it: it * 70))
    assert list(result["class_pixels"].values()) == list(counts(LABELS).values())
    assert_pairs_are_right(dpcl, result)


@pytest.mark.parametrize("folders", [("rgb", "seg"), ("*/rgb", "*/seg")])
@pytest.mark.parametrize("lost", [["Town1/seg/0"], ["Town1/seg/0", "Town2/rgb/0"], ["Town1/seg/0", "Town1/seg/1"]])
def test_one_towns_image_never_gets_anothers_label(dpcl, root, folders, lost):
    for town in (1, 2):
        write_masks(
            root,
            {(0, n): LABELS["train", "0000"] for n in (0, 1)},
            f"Town{town}/rgb/{{name}}.png",
            f"Town{town}/seg/{{name}}.png",
        )
    for name in lost:
        (root / f"{name}.png").unlink()
    (root / "dataset.yaml").write_text('images: "{}"\nlabels: "{}"'.format(*folders))
    result = dpcl("prepare", "folder", root, *CLASSES)
    frames = open_dataset(Run.at(dpcl.run), root.name).scoring_frames()
    assert [frame.image.replace("rgb", "seg") for frame in frames] == [frame.label for frame in frames]
    assert (len(frames), len(result["skipped"])) == (4 - len(lost), len(lost))


def test_names_that_recur_in_deeper_folders_stay_apart_too(dpcl, root):
    for side, town, name in [
        ("images", 1, 0),
        ("labels", 2, 0),
        *((s, t, t) for s in ("images", "labels") for t in (1, 2)),
    ]:
        mini.save(root / f"{side}/Town{town}/{name}.png", LABELS["train", "0000"])
    assert dpcl("prepare", "folder", root, *CLASSES)["splits"] == {"val": 2}


@pytest.mark.parametrize("names", [("a b c", "1 2 3"), ("im1 im2 im3", "gt4 gt5 gt6"), ("im_a im_b", "gt_c gt_d")])
def test_nothing_is_paired_by_position(dpcl, root, names):
    for side, listed in zip(("images", "labels"), names, strict=True):
        for name in listed.split():
            mini.save(root / side / f"{name}.png", LABELS["train", "0000"])
    assert "has a label of the same name" in dpcl.refuses("prepare", "folder", root, *CLASSES)


def test_of_two_sets_of_labels_the_user_names_one(dpcl, root):
    write_masks(root, LABELS, "images/{name}.jpg", "labels/{name}_color.png", lambda it: it * 0)
    write_masks(root, LABELS, "images/{name}.jpg", "labels/{name}_ids.png")
    assert dpcl.follows("prepare", "folder", root, *CLASSES)["class_pixels"] == counts(LABELS)
    assert "*_ids, *_color" in dpcl.refusal


@pytest.mark.parametrize(
    "arguments",
    [
        ["folder", "{root}", "--as", "a,b"],
        ["folder", "{root}", "--val-share", "20"],
        ["folder", "{root}", "--encoding", "trainids"],
        ["folder", "{root}", "--encoding", "{{0: soil, 1: crop}}"],
        ["folder", "{root}", "--encoding", "colors", *CLASSES],
        ["folder", "{root}", "--labels", "mask"],
        ["folder", "{root}", "--labels", "images"],
        ["folder", "{root}", "--classes", "crop"],
        ["folder", "{root}", "--run", "{root}/images/run"],
        ["folder", "{root}x"],
        ["voc", "{root}"],
        ["cityscapes", "{root}"],
        ["gtav", "{root}", *CLASSES],
        ["{root}"],
    ],
    ids=" ".join,
)
def test_a_mistaken_option_ends_with_a_command_that_works(dpcl, root, arguments):
    write_masks(root, LABELS, "images/{split}/{name}.jpg", "labels/{split}/{name}.png")
    result = dpcl.follows("prepare", *(word.format(root=root) for word in arguments))
    assert result["splits"] == {"train": 6, "val": 2}
    assert "road" not in dpcl.refusal


def test_the_command_for_a_changed_dataset_keeps_the_options(dpcl, root):
    write_masks(root, LABELS, "a/{split}/{name}.jpg", "b/{split}/{name}.png")
    dpcl("prepare", "folder", root, "--images", "a", "--labels", "b", *CLASSES)
    mini.save(root / "b/train/0000.png", LABELS["train", "0001"])
    assert list(dpcl.follows("train-ssdp")["class_pixels"]) == list(exports.NAMES)
