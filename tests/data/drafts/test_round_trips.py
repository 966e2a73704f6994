"""Drafts come back through `prepare`, before and after the user's work, which a later `predict` never undoes."""

import base64
import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

from dpcl_cli.data.annotations.draft_record import FILE_NAME
from dpcl_cli.data.classes import IGNORE, Palette
from dpcl_cli.data.drafts.folder import open_drafts
from dpcl_cli.errors import DpclError
from tests.data.drafts.labels import (
    FARM,
    FIELD,
    FORMATS,
    blobs,
    picture,
    prepared,
    read_independently,
    uncorrected,
    write,
)

every_format = pytest.mark.parametrize("format", FORMATS)
every_model = pytest.mark.parametrize("palette", [FARM, FIELD], ids=["background", "none"])
COCO_FILE = "annotations/instances_default.json"
SQUARE = [0, 0, 9, 0, 9, 9, 0, 9]


def change_json(path, change):
    change(document := json.loads(path.read_text()))
    path.write_text(json.dumps(document, indent=2))


def change_xml(path, change):
    change((tree := ElementTree.parse(path)).getroot())
    tree.write(path)


def draw_square(folder, format, name, label):
    """As the tool would, in the corner of a frame, with a new class."""
    if format == "labelme":
        shape = {"label": label, "points": np.reshape(SQUARE, (4, 2)).tolist(), "shape_type": "polygon"}
        change_json(folder / f"{name}.json", lambda document: document["shapes"].append(shape))
    elif format == "coco":

        def add(document):
            (image,) = (each for each in document["images"] if each["file_name"] == f"{name}.png")
            document["categories"].append({"id": 77, "name": label})
            document["annotations"].append(
                {"id": 999, "image_id": image["id"], "category_id": 77, "segmentation": [SQUARE]}
            )

        change_json(folder / COCO_FILE, add)
    elif format == "cvat":
        shape = ElementTree.Element("polygon", label=label, points="0,0;9,0;9,9;0,9", z_order="0")
        change_xml(folder / "annotations.xml", lambda root: root.find(f"image[@name='{name}.png']").append(shape))
    else:
        mask = Image.open(path := folder / f"SegmentationClass/{name}.png").convert("RGB")
        mask.paste((1, 99, 7), (0, 0, 9, 9))
        mask.save(path)
        with (folder / "labelmap.txt").open("a") as file:
            file.write(f"{label}:1,99,7::\n")


def delete_frame(folder, format, name):
    if format == "coco":

        def remove(document):
            (image,) = (each for each in document["images"] if each["file_name"] == f"{name}.png")
            document["images"].remove(image)
            document["annotations"] = [each for each in document["annotations"] if each["image_id"] != image["id"]]

        change_json(folder / COCO_FILE, remove)
    elif format == "cvat":
        change_xml(folder / "annotations.xml", lambda root: root.remove(root.find(f"image[@name='{name}.png']")))
    else:
        (folder / (f"{name}.json" if format == "labelme" else f"SegmentationClass/{name}.png")).unlink()


def save_unchanged(folder, format):
    """Other bytes with the same meaning."""
    if format == "labelme":
        for path in folder.glob("*.json"):
            image = base64.b64encode(path.with_suffix(".png").read_bytes()).decode()
            change_json(path, lambda document, image=image: document.update(imageData=image, version="6.3.1"))
    elif format == "coco":
        change_json(folder / COCO_FILE, lambda it: [each.update(attributes={}) for each in it["annotations"]])
    elif format == "cvat":
        change_xml(folder / "annotations.xml", lambda it: [each.set("source", "file") for each in it.iter("polygon")])
    else:
        for path in folder.glob("SegmentationClass/*"):
            Image.open(path).convert("RGB").save(path)


def kept(drafts):
    return {image.stem: reason for image, reason in drafts.kept.items()}


@every_format
@every_model
def test_labels_come_back_by_either_reader_with_all_classes(run, root, format, palette):
    labels = {"noise": blobs(0, (20, 24), 0.5), "fine": blobs(1, blur=2), "coarse": blobs(2, (120, 160), 12)}
    labels["unsure"] = np.where(blobs(3, blur=1.5) == 0, IGNORE, blobs(4))
    write(root, format, palette, labels)
    dataset, read = prepared(run, root)
    assert (dataset.classes, dataset.palette.spellings) == (palette.names, palette.spellings)
    assert uncorrected(dataset) == sorted(labels)
    for name, label in labels.items():
        for back in (read[name], read_independently(root, format, palette, name, label.shape)):
            assert (back == label).mean() >= (1 if format == "masks" else 0.98)
            assert (back[label == IGNORE] == IGNORE).all()


@every_format
@every_model
def test_frames_of_one_class_are_read(run, root, format, palette):
    write(root, format, palette, {"a": np.ones((20, 30), np.uint8)})
    dataset, read = prepared(run, root)
    assert dataset.classes == palette.names and (read["a"] == 1).all()


@every_format
@pytest.mark.parametrize("names", [("1", "2", "3"), ("tooth 11", "gum 2", "name"), ("a:b", '#1 "x"', "c;d")])
def test_odd_names_come_back(run, root, format, names):
    write(root, format, Palette(names, dict.fromkeys(names, (0, 0, 0))), {"a": blobs(0)})
    dataset, read = prepared(run, root)
    assert dataset.classes == names and (read["a"] == blobs(0)).mean() >= 0.98


@every_format
@every_model
def test_edits_and_deletions_outlast_a_second_prediction(run, root, format, palette):
    write(root, format, palette, {name: blobs(0) for name in ("edited", "deleted", "gone", "untouched")})
    draw_square(root, format, "edited", "Stone")
    delete_frame(root, format, "deleted")
    next(path for path in root.rglob("gone.png") if path.parent.name != "SegmentationClass").unlink()
    drafts = write(
        root, format, palette, {name: blobs(1) for name in ("edited", "deleted", "gone", "untouched", "new")}
    )
    assert kept(drafts) == {"edited": "edited", "deleted": "deleted", "gone": "deleted"}
    dataset, read = prepared(run, root)
    assert dataset.classes == (*palette.names, "stone") and dataset.palette.spellings["stone"] == "Stone"
    assert list(read) == ["edited", "new", "untouched"] and uncorrected(dataset) == ["new", "untouched"]
    assert (read["edited"][:9, :9] == 4).all() and (read["edited"] == blobs(0))[10:].mean() > 0.97
    assert (read["untouched"] == blobs(1)).mean() >= 0.98 and np.array_equal(read["new"], read["untouched"])


@every_format
@every_model
def test_a_model_that_has_learned_more_classes_adds_to_the_folder(run, root, format, palette):
    """One is the user's own, and has another colour in the model. The other, from elsewhere, has the user's colour."""
    write(root, format, palette, {"edited": blobs(0), "untouched": blobs(0)})
    draw_square(root, format, "edited", "Weed_X")
    before = prepared(run, root)[1]
    names, spellings = (*palette.names, "weed_x", "stone"), palette.spellings | {"weed_x": "Weed_X"}
    tuned, label = Palette(names, {"stone": (1, 99, 7)}, spellings), np.array([1, 4, 5], np.uint8)[blobs(1)]
    write(root, format, tuned, {"new": label})
    dataset, read = prepared(run, root)
    assert (dataset.classes, dataset.palette.spellings) == (names, spellings)
    assert all(np.array_equal(read[name], before[name]) for name in before)
    assert uncorrected(dataset) == ["new", "untouched"]
    for back in (read["new"], read_independently(root, format, tuned, "new", label.shape)):
        assert (back == label).mean() >= 0.98
    assert all(path.read_text("utf-8").count("Weed_X") == 1 for path in root.glob("label*"))


@every_format
def test_saving_is_no_correction_nor_is_renaming(run, root, format):
    write(root, format, FARM, {"a": blobs(0)})
    assert uncorrected(prepared(run, root, rename="crop_a=background")[0]) == ["a"]
    save_unchanged(root, format)
    assert uncorrected(prepared(run, root)[0]) == ["a"]


@every_format
def test_a_draft_without_its_record_is_adopted_only_if_it_is_the_same(root, format):
    write(root, format, FARM, {"same": blobs(0), "edited": blobs(0)})
    header = (root / FILE_NAME).read_text().splitlines()[0]
    (root / FILE_NAME).write_text(header + '\n{"name": "sa')  # as after a kill
    draw_square(root, format, "edited", "Stone")
    drafts = write(root, format, FARM, {"same": blobs(0), "edited": blobs(0)})
    assert kept(drafts) == {"edited": "edited"} and [image.stem for image in drafts.written] == ["same"]
    assert kept(write(root, format, FARM, {"same": blobs(1)})) == {}


@pytest.mark.parametrize("format", ["coco", "cvat"])
def test_one_file_takes_edits_made_meanwhile_and_is_saved_on_an_interruption(run, root, format):
    write(root, format, FARM, {"a": blobs(0)})
    with pytest.raises(KeyboardInterrupt), open_drafts(root, format, FARM) as drafts:
        for name in "ab":
            drafts.add(name, picture(name, (60, 80)), blobs(1))
        draw_square(root, format, "a", "Stone")
        raise KeyboardInterrupt
    assert kept(drafts) == {"a": "edited"} and uncorrected(prepared(run, root)[0]) == ["b"]


@every_format
@every_model
def test_a_copy_without_the_record_has_the_same_classes(run, root, tmp_path, format, palette):
    """As has a tool's export to another folder."""
    write(root, format, palette, {"a": np.where(blobs(1) == 0, IGNORE, blobs(0))})
    shutil.copytree(root, tmp_path / "export", ignore=shutil.ignore_patterns(".*"))
    dataset, read = prepared(run, tmp_path / "export")
    assert sorted(dataset.classes) == sorted(palette.names)
    assert (read["a"][blobs(1) == 0] == IGNORE).all()


def test_frames_are_added_to_cvats_coco_export(run, root):
    write(root, "coco", FARM, {"a": blobs(0), "b": blobs(0)})
    shutil.copytree(root / "images", root / "images/default")
    write(root, "coco", FARM, {"c": blobs(0)})
    assert list(prepared(run, root)[1]) == ["a", "b", "c"]


def test_without_a_background_a_deleted_shape_leaves_its_pixels_unlabelled(run, root):
    write(root, "labelme", FIELD, {"a": blobs(0)})
    change_json(root / "a.json", lambda it: it.update(shapes=[s for s in it["shapes"] if s["label"] != "soil"]))
    dataset, read = prepared(run, root)
    assert dataset.classes == FIELD.names and not uncorrected(dataset)
    assert (read["a"][blobs(0) == 1] == IGNORE).mean() > 0.95


def test_another_image_of_the_same_name_gets_a_draft_of_its_own(root):
    def names(*pictures):
        with open_drafts(root, "labelme", FARM) as drafts:
            return [drafts.add(name, picture(seed, (8, 8)), blobs(0, (8, 8)))[0].stem for name, seed in pictures]

    assert names(("a", "x"), ("A", "y"), ("a", "x"), (".b:\n", "x")) == ["a", "A-2", "a-3", "b__"]
    assert names(("a", "z"), ("a", "y")) == ["a-4", "A-2"]


def test_a_folder_takes_the_drafts_of_one_format_and_one_set_of_classes(root, tmp_path):
    write(root, "coco", FARM, {})
    for folder, format, palette, cause in [
        (root, "cvat", FARM, "--format coco"),
        (root, "coco", FIELD, "other classes"),
        (tmp_path, "coco", FARM, "other files"),
    ]:
        with pytest.raises(DpclError, match=cause):
            write(folder, format, palette, {})
    assert [path.name for path in tmp_path.iterdir()] == [root.name]
