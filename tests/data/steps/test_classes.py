"""Class lists that differ, names that mean no class, renaming, and frames that are all background."""

import json
import shlex

import numpy as np
import pytest

from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.data.prepared.renaming import how_to_rename
from dpcl_cli.errors import DpclError
from dpcl_cli.stages.prepare import prepare
from tests.data import exports
from tests.data import miniatures as mini
from tests.data.exports import NAMES
from tests.data.formats.test_shapes import first_label, square, write_coco

every_format = pytest.mark.parametrize("write", exports.WRITERS, ids=lambda write: write.__name__)
LABELS = exports.random_labels(0)
BACK, CROP, CHICK, WEED = exports.counts(LABELS).values()
LISTS = {
    "masks/_classes.csv": lambda names: "\n".join(f"{n}, {name}" for n, name in enumerate(names)),
    "classes.txt": "\n".join,
    "dataset.yaml": lambda names: f"classes: [{', '.join(names)}]",
    "data.yaml": lambda names: f"names: [{', '.join(names)}]",
    "dataset.json": lambda names: {"labels": {name: n for n, name in enumerate(names)}, "numTraining": 4},
}
BOTH = {"images": "*/photos", "labels": "*/masks"}


def write_plain(root, store=lambda label: label):
    return exports.write_masks(root, LABELS, "images/{name}.png", "labels/{name}.png", store)


def write_two(root, file):
    for folder, order in (("spring", [0, 1, 2, 3]), ("summer", [0, 3, 1, 2])):
        values = np.argsort(order).astype(np.uint8)
        exports.write_masks(root / folder, LABELS, "photos/{name}.png", "masks/{name}.png", values.take)
        exports.text(root / folder / file, LISTS[file]([NAMES[index] for index in order]))


@pytest.mark.parametrize("file", LISTS)
@pytest.mark.parametrize("classes", [None, ",".join(NAMES)])
def test_each_export_is_read_by_its_own_list(run, root, file, classes):
    write_two(root, file)
    pixels = prepare(run, "folder", root, classes=classes, **BOTH)["class_pixels"]
    assert pixels == {name: 2 * count for name, count in exports.counts(LABELS).items()}


def test_a_broken_list_does_not_matter_where_the_classes_are_described(run, root):
    exports.text(write_plain(root) / "dataset.yaml", "classes: [a, b, c, d]")
    for name in ("classes.json", "labels/classes.json"):
        exports.text(root / name, "{")
    assert prepare(run, "folder", root)["class_pixels"]["d"] == WEED


def test_what_no_list_describes_is_not_guessed(run, root):
    write_two(root, "classes.txt")
    mini.save(root / "summer/masks/0000.png", LABELS["train", "0000"] + 1)
    (skip,) = prepare(run, "folder", root, name="a", **BOTH)["skipped"]
    assert skip["file"] == "summer/masks/0000.png" and "holds 4" in skip["reason"]
    mini.save(root / "summer/masks/0001.png", LABELS["train", "0000"])
    with pytest.raises(DpclError, match=r"0001\.png has changed"):
        (dataset := open_dataset(run, "a")).check_unchanged(dataset.splits["val"])
    stated = {"classes": "a,b", "encoding": "{0: a, 1: b}"}
    assert "--encoding detect" in prepare(run, "folder", root, **stated, **BOTH)["notes"][0]
    exports.write_masks(root / "winter", LABELS, "photos/{name}.png", "masks/{name}.png")
    with pytest.raises(DpclError, match="has no class list"):
        prepare(run, "folder", root, **BOTH)


@pytest.mark.parametrize("write", [exports.roboflow, exports.yolo])
def test_splits_may_list_their_classes_in_other_orders(run, root, write):
    write(root, LABELS)
    if write is exports.yolo:
        (root / "data.yaml").unlink()
        exports.text(root / "train/labels/classes.txt", "crop\nküken\nweed")
        exports.text(root / "val/labels/classes.txt", "weed\nküken\ncrop")
    else:
        exports.text(root / "val/_classes.csv", "0, background\n1, weed\n2, küken\n3, crop")
    assert np.array_equal(first_label(run, root), np.array([0, 3, 2, 1])[LABELS["val", "0003"]])


@pytest.mark.parametrize(
    ("options", "file", "content"),
    [
        ({"classes": "background,crop,Void,weed"}, None, None),
        (
            {"classes": "background,crop,weed,ignore", "encoding": "{0: background, 1: crop, 2: ignore, 3: weed}"},
            None,
            None,
        ),
        ({"classes": "background,crop,weed", "encoding": "{0: background, 1: crop, 2: no data, 3: weed}"}, None, None),
        ({}, "dataset.yaml", "classes: [background, crop, unlabeled, weed]\nscore: [crop, unlabeled]"),
        ({}, "classes.txt", "background\ncrop\nignore_label\nweed"),
        ({"classes": "background,crop,weed,void"}, "classes.txt", "background\ncrop\nvoid\nweed"),
    ],
)
def test_names_for_no_class_are_ignored_by_every_route(run, root, options, file, content):
    write_plain(root)
    if file:
        exports.text(root / file, content)
    assert prepare(run, "folder", root, **options)["class_pixels"] == {"background": BACK, "crop": CROP, "weed": WEED}


@pytest.mark.parametrize("write", [exports.coco, exports.yolo, exports.labelme, exports.via, exports.cvat])
@pytest.mark.parametrize("classes", [None, "background,crop,weed"])
def test_a_void_is_ignored_until_it_is_renamed(dpcl, root, write, classes, monkeypatch):
    monkeypatch.setattr(exports, "NAMES", ("background", "crop", "void", "weed"))
    write(root, LABELS)
    result = dpcl("prepare", "folder", root, *(["--classes", classes] if classes else []))
    assert result["class_pixels"] == {"background": BACK, "crop": CROP, "weed": WEED}
    cure = shlex.split(next(note for note in result["notes"] if "'void'" in note).partition(": ")[2])
    assert dpcl("prepare", "folder", root, *cure)["class_pixels"] == result["class_pixels"] | {"other": CHICK}


def test_a_small_ignored_shape_lies_on_a_large_object(run, root):
    write_coco(root, (2, [square(4, 4, 4)]), (1, [square(0, 0, 20)]))
    assert np.bincount(first_label(run, root, rename="küken=ignore").ravel())[[1, 255]].tolist() == [384, 16]


def test_several_values_may_be_void_and_one_beside_a_single_class_is_its_background(run, root):
    write_plain(root)
    assert prepare(run, "folder", root, classes="void,a,void,b")["class_pixels"] == {"a": CROP, "b": WEED}
    write_plain(root, lambda label: label // 3)
    assert prepare(run, "folder", root, classes="background,void")["class_pixels"]["void"] == WEED
    assert prepare(run, "folder", root, classes="void,b")["class_pixels"] == {"void": BACK + CROP + CHICK, "b": WEED}


@pytest.mark.parametrize(
    ("values", "first"), [([0, 1, 2, 4], 0), ([0, 1, 2, 254], 0), ([1, 2, 3, 0], 1), ([1, 2, 3, 9], 1)]
)
def test_the_suggested_map_leaves_out_the_odd_value(dpcl, root, values, first):
    result = dpcl.follows("prepare", "folder", write_plain(root, np.uint8(values).take), "--classes", "a,b,c")
    assert f"{{{first}: a, {first + 1}: b, {first + 2}: c}}" in dpcl.refusal
    assert result["class_pixels"] == {"a": BACK, "b": CROP, "c": CHICK}


@every_format
def test_classes_are_renamed_and_merged_in_every_format(run, root, write):
    write(root, LABELS)
    prepare(run, "folder", root, name="a", rename="Crop=plant, weed=plant,küken=ignore", workers=0)
    dataset = open_dataset(run, "a")
    assert dataset.summary["class_pixels"] == {"background": BACK, "plant": CROP + WEED}
    assert np.array_equal(
        dataset.read_label(dataset.splits["val"][-1]), np.array([0, 1, 255, 1])[LABELS["val", "0003"]]
    )


@pytest.mark.parametrize("write", [exports.coco, exports.cvat])
def test_classes_may_choose_by_the_new_names(run, root, write):
    write(root, LABELS)
    result = prepare(run, "folder", root, classes="plant,background", rename="{crop: plant, weed: plant}")
    assert list(result["class_pixels"].items()) == [("plant", CROP + WEED), ("background", BACK + CHICK)]


def test_a_name_that_is_both_old_and_new_merges_nothing_in_silence(run, root):
    exports.coco(root, LABELS)
    with pytest.raises(DpclError, match="old names, such as 'weed'"):
        prepare(run, "folder", root, classes="background,crop,plant", rename="weed=crop,crop=plant")
    result = prepare(run, "folder", root, classes="background,crop,weed", rename="weed=crop,crop=plant")
    assert result["class_pixels"] == {"background": BACK + CHICK, "plant": CROP, "crop": WEED}


def test_a_colour_follows_its_class_to_a_new_name(run, root):
    document = json.loads((file := write_coco(root, (1, [square(2, 2, 9)]), (3, [square(12, 12, 9)]))).read_text())
    for category in document["categories"]:
        category["color"] = [category["id"], 0, 99]
    file.write_text(json.dumps(document))

    def colors(rename):
        prepare(run, "folder", root, name="a", rename=rename)
        return open_dataset(run, "a").summary["colors"]

    crop, weed = (colors(None)[name] for name in ("crop", "weed"))
    assert colors("crop=weed,weed=crop,küken=ignore") == {"weed": crop, "crop": weed}
    assert colors("crop=weed,küken=ignore") == {"weed": weed}


def test_frames_without_annotation_are_found_under_the_backgrounds_new_name(run, root):
    exports.coco(root, LABELS | {("train", "0001"): 0 * LABELS["train", "0001"]})
    result = prepare(run, "folder", root, classes="crop,weed,soil", rename="background=soil", skip_empty=True)
    assert sum(result["splits"].values()) == 3


def test_renaming_in_the_file_swaps_classes_and_is_watched(run, root):
    file = exports.text(
        write_plain(root) / "dataset.yaml", "classes: a,b,c,d\nrename: {a: b, b: a, c: sky}\nscore: [c]"
    )
    assert prepare(run, "folder", root, name="a")["class_pixels"] == {"b": BACK, "a": CROP, "sky": CHICK, "d": WEED}
    dataset = open_dataset(run, "a")
    dataset.check_unchanged([])
    assert dataset.scored == dataset.stuff == ("sky",)
    file.write_text(file.read_text().replace("sky", "sea"))
    with pytest.raises(DpclError, match="has changed"):
        dataset.check_unchanged([])


@pytest.mark.parametrize(
    ("options", "known", "expected"),
    [
        ([], "background crops weeds", {"background": BACK, "crops": CROP, "weeds": WEED}),
        ([], "background =crop weed", {"background": BACK, "=crop": CROP, "weed": WEED}),
        ([], "background plant", {"background": BACK, "plant": CROP}),
        ([], "soil crop weed", {"crop": CROP, "weed": WEED}),
        (["--rename", "crop=plant,weed=plant"], "background plants", {"background": BACK, "plants": CROP + WEED}),
        (
            ["--rename", "weed=x", "--classes", "background,x"],
            "background y",
            {"background": BACK + CROP + CHICK, "y": WEED},
        ),
        (
            ["--rename", "background=soil,crop=plant", "--classes", "background,crop"],
            "background weed",
            {"background": BACK + CHICK + WEED, "weed": CROP},
        ),
    ],
)
def test_the_advice_on_a_models_other_names_is_a_command_that_works(dpcl, run, root, options, known, expected):
    exports.coco(root, LABELS)
    dpcl("prepare", "folder", root, "--as", "a", *options, "--run", run.path)
    command = how_to_rename(open_dataset(run, "a"), known.split()).splitlines()[-1]
    assert dpcl(*shlex.split(command)[1:])["class_pixels"] == expected


def test_the_advice_never_scores_a_class_that_the_dataset_lacks(run, root):
    prepare(run, "folder", write_plain(root), name="a", classes="a,b,c,d", rename="a=weed1,b=weed1,c=weed2,d=weed2")
    advice = how_to_rename(open_dataset(run, "a"), ["background", "weed"])
    assert "score:" not in advice and "--rename OLD=NEW" in advice


def test_a_single_shared_class_is_scored_alone(run, root):
    exports.coco(root, LABELS)
    prepare(run, "folder", root, name="a", classes="background,crop")
    exports.text(root / "dataset.yaml", how_to_rename(open_dataset(run, "a"), ["soil", "crop"]).split("`")[1])
    prepare(run, "folder", root, name="a", classes="background,crop")
    assert open_dataset(run, "a").scored == ("crop",)


def test_a_benchmarks_classes_are_merged(run, root):
    result = prepare(run, "gtav", mini.write_folder(root, "label-ids", flat=True), name="a", rename="bus=car")
    counts = mini.class_pixels()
    assert "bus" not in result["class_pixels"] and result["class_pixels"]["car"] == counts["car"] + counts["bus"]
    assert "renamed classes" in open_dataset(run, "a").departures


@pytest.mark.parametrize(
    ("rename", "message"),
    [
        ("wed=x", "Did you mean 'weed'"),
        ("weed", "old=new"),
        ("weed=a,weed=b", "two names"),
        ("weed=255", "write weed=ignore"),
        ("weed=a,b=a,c=a", "at least two"),
    ],
)
def test_a_mistaken_renaming_is_refused(run, root, rename, message):
    with pytest.raises(DpclError, match=message):
        prepare(run, "folder", write_plain(root), classes="a,b,c,weed", rename=rename)


@every_format
def test_frames_without_annotation_are_named_and_can_be_left_out(run, root, write):
    write(root, LABELS | {("train", "0001"): 0 * LABELS["train", "0001"]})
    kept, left_out = (prepare(run, "folder", root, skip_empty=skip, workers=0) for skip in (False, True))
    assert [note for note in kept["notes"] if note.startswith("1 of 4 images") and "--skip-empty" in note]
    assert (sum(left_out["splits"].values()), len(left_out["skipped"])) == (3, 1)
    assert kept["class_pixels"]["background"] - left_out["class_pixels"]["background"] == exports.HEIGHT * exports.WIDTH
