"""Exports with a gap or an oddity are read rightly, or else the user is told what to add."""

import shlex

import pytest

from tests.data import exports
from tests.data import miniatures as mini
from tests.data.exports import NAMES, counts, random_labels, text, write_masks

TWO, THREE = random_labels(0, values=range(2)), random_labels(0, values=range(3))
PLAIN = ("images/{name}.jpg", "labels/{name}.png")


def as_noted(dpcl, root, *options):
    """The result with the options that the last note ends with."""
    note = dpcl("prepare", "folder", root, *options)["notes"][-1]
    return dpcl("prepare", "folder", root, *shlex.split(note[note.index("--classes") :]))


def test_a_speck_of_1_does_not_make_255_void(dpcl, root):
    write_masks(root, TWO, *PLAIN, lambda label: label * 255)
    specked = TWO["train", "0000"] * 255
    specked[divmod(specked.argmin(), specked.shape[1])] = 1
    mini.save(root / "labels/0000.png", specked)
    assert dpcl("prepare", "folder", root, "--classes", "a,b")["class_pixels"]["b"] == counts(TWO, "ab")["b"]


def test_masks_of_255_among_masks_of_1_are_pointed_out(dpcl, root):
    write_masks(root, TWO, *PLAIN, lambda label: label * 255)
    mini.save(root / "labels/0000.png", TWO["train", "0000"])
    assert as_noted(dpcl, root, "--classes", "a,b")["class_pixels"] == counts(TWO, "ab")


def test_black_that_a_list_of_colours_lacks_can_be_learnt(dpcl, root):
    write_masks(root, THREE, *PLAIN, lambda label: mini.recode(label, exports.COLORS, 0))
    text(root / "class_dict.csv", "name,r,g,b\ncrop,250,50,83\nküken,51,221,255")
    assert as_noted(dpcl, root)["class_pixels"] == counts(THREE, NAMES[:3])


def test_a_list_without_the_background_gets_one(dpcl, root):
    text(write_masks(root, THREE, *PLAIN) / "classes.txt", "crop\nküken")
    assert dpcl.follows("prepare", "folder", root)["class_pixels"] == counts(THREE, NAMES[:3])


def test_the_command_for_an_unlisted_colour_keeps_the_lists_classes(dpcl, root):
    write_masks(root, random_labels(0), *PLAIN, lambda label: mini.recode(label, exports.COLORS, 0))
    text(root / "class_dict.csv", "soil,0,0,0\ncrop,250,50,83\nweed,51,221,255")
    assert dpcl.follows("prepare", "folder", root)["class_pixels"] == counts(random_labels(0), ["soil", "crop", "weed"])


def test_instance_ids_become_one_class(dpcl, root):
    result = dpcl.follows("prepare", "folder", write_masks(root, THREE, *PLAIN), "--classes", "background,person")
    assert result["class_pixels"]["person"] == sum((label > 0).sum() for label in THREE.values())


@pytest.mark.parametrize(
    ("image", "label"),
    [("images/Town01_{name}.jpg", "labels/Town02_{name}.png"), ("Town1/rgb/{name}.jpg", "Town2/seg/{name}.png")],
)
def test_no_command_is_offered_that_pairs_two_towns(dpcl, root, image, label):
    assert "After you fix this" in dpcl.refuses("prepare", "folder", write_masks(root, THREE, image, label))


def test_a_coco_file_keeps_to_its_own_folder_though_another_has_more_of_its_names(dpcl, root):
    subsets = {"day": TWO, "night": random_labels(1, values=(0, 2))}
    for subset, labels in subsets.items():
        write_masks(root, labels, f"images/{subset}/{{name}}.jpg", None)
        frames = {f"{name}.jpg": label for (_, name), label in labels.items()}
        text(root / f"annotations/instances_{subset}.json", exports.coco_document(frames, exports.polygons))
    text(root / "annotations/instances_test.json", {"images": [], "annotations": None, "categories": []})
    (root / "images/day/0000.jpg").unlink()
    result = dpcl("prepare", "folder", root)
    assert (result["splits"], len(result["skipped"])) == ({"val": 7}, 2)
    assert result["class_pixels"]["küken"] == counts(subsets["night"])["küken"]


def test_beside_a_stray_yolo_file_an_image_without_one_is_not_background(dpcl, root):
    exports.yolo(root, THREE)
    (root / "train/labels/0000.txt").rename(root / "train/labels/0000_jpg.txt")
    skipped = {entry["file"] for entry in dpcl("prepare", "folder", root)["skipped"]}
    assert skipped == {"train/images/0000.jpg", "train/labels/0000_jpg.txt"}


def test_beside_a_single_class_the_unlabelled_is_background(dpcl, root):
    exports.replicator(root, {"one": TWO["train", "0000"]})
    legend = {"(0, 0, 0, 0)": {"class": "UNLABELLED"}, "(250, 50, 83, 255)": {"class": "pallet,wood"}}
    text(root / "semantic_segmentation_labels_0000.json", legend)
    expected = counts({"one": TWO["train", "0000"]}, ["background", "pallet wood"])
    assert dpcl("prepare", "folder", root)["class_pixels"] == expected
