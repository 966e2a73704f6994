"""A dataset remembers how its export wrote each class, and its names and hash take no notice."""

import re

import pytest

from dpcl_cli.data.classes import CITYSCAPES_CLASSES
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.stages.prepare import prepare
from tests.data import exports

WRITTEN = {"crop": "CROP", "küken": "KÜKEN"}


def respell(root):
    for path in (path for path in root.rglob("*") if path.suffix in (".txt", ".csv", ".json", ".yaml")):
        path.write_text(re.sub("(?i)crop|küken", lambda name: name[0].upper(), path.read_text("utf-8")), "utf-8")


@pytest.mark.parametrize("write", exports.WRITERS, ids=lambda write: write.__name__)
def test_every_export_gives_its_spellings(run, root, write):
    write(root, exports.random_labels(0, count=2))
    prepare(run, "folder", root, name="plain", workers=0)
    respell(root)
    prepare(run, "folder", root, name="spelled", workers=0)
    plain, spelled = open_dataset(run, "plain"), open_dataset(run, "spelled")
    assert (spelled.hash, spelled.classes) == (plain.hash, plain.classes)
    assert spelled.palette.spellings.items() >= WRITTEN.items()


def test_options_and_dataset_yaml_give_spellings_but_the_export_comes_first(run, root):
    def spellings(folder, **options):
        prepare(run, "folder", folder, name="a", workers=0, **options)
        return open_dataset(run, "a").palette.spellings

    labels = exports.random_labels(0, count=2)
    masks = exports.write_masks(root / "masks", labels, "images/{name}.png", "labels/{name}.png")
    assert spellings(masks, classes="soil,Crop_A,Traffic_Light,weed") == {
        "crop_a": "Crop_A",
        "traffic light": "Traffic_Light",
    }
    exports.text(masks / "dataset.yaml", "classes: [Soil, a, b, c]")
    assert spellings(masks) == {"soil": "Soil"}
    exports.coco(root / "coco", labels)
    respell(root / "coco")
    assert spellings(root / "coco", classes="background,crop,WEED") == {"crop": "CROP"}
    assert spellings(root / "coco", rename="weed=Thistle") == WRITTEN | {"thistle": "Thistle"}


def test_a_list_of_the_cityscapes_classes_gives_spellings(run, root):
    exports.write_masks(root, exports.random_labels(0, count=2), "images/{name}.png", "labels/{name}.png")
    exports.text(root / "classes.txt", "\n".join(CITYSCAPES_CLASSES).replace("traffic light", "Traffic_Light"))
    prepare(run, "folder", root, name="a", workers=0)
    assert open_dataset(run, "a").palette.spellings == {"traffic light": "Traffic_Light"}
