"""Files that other people's tools wrote."""

from collections import Counter

import numpy as np
import pytest
from PIL import Image

from dpcl_cli.data.steps.mapillary import MAPILLARY_V1, encoding_from_config
from dpcl_cli.stages.prepare import prepare
from tests.data import miniatures as mini

CAMVID = [
    "sky",
    "building",
    "pole",
    "road",
    "sidewalk",
    "vegetation",
    "traffic sign",
    "fence",
    "car",
    "person",
    "rider",
]


def counted(files, names=mini.NAMES):
    counts = Counter()
    for file in files:
        with Image.open(file) as label:
            keys = mini.COLORS if label.mode == "RGB" else range(len(names))
            found = {key: count for count, key in label.getcolors()}
        counts.update({name: found.get(key, 0) for name, key in zip(names, keys, strict=True)})
    return {name: counts[name] for name in mini.NAMES}


@pytest.mark.parametrize(("folder", "kind"), [("gtav-train-ids", "gtav"), ("bdd-masks", "folder")])
def test_native_labels_are_told_without_help_from_their_names(shared, run, root, folder, kind):
    files = sorted((shared / "formats" / folder).glob("*.png"))
    (root / "labels").mkdir(parents=True)
    for number, file in enumerate(files):
        (root / f"labels/{number}.png").symlink_to(file)
        with Image.open(file) as label:
            mini.save(root / f"images/{number}.jpg", np.zeros(label.size[::-1], np.uint8))
    result = prepare(run, kind, root)
    assert (result["encoding"], result["class_pixels"]) == ("train-ids", counted(files))


def test_the_bdd_2021_layout(shared, run):
    root = shared / "formats/bdd-2021-layout"
    result = prepare(run, "bdd", root)
    assert result["splits"] == {"train": 3, "val": 3}
    assert result["class_pixels"] == counted(root.glob("labels/sem_seg/masks/*/*.png"))


def test_mapillary_s_names_lead_where_its_ids_do(shared):
    assert encoding_from_config(shared / "formats/mapillary-v1-config.json") == MAPILLARY_V1


@pytest.mark.parametrize(
    ("name", "labels", "names", "splits"),
    [
        ("kitti", "semantic_rgb", mini.NAMES, {"val": 60}),
        ("camvid", "labels", CAMVID, {"val": 78}),
        ("idda-rain", "labels", mini.NAMES, {"val": 120}),
    ],
)
def test_street_datasets(shared, run, name, labels, names, splits):
    result = prepare(run, "folder", shared / "streets" / name)
    assert (result["name"], result["splits"], result["skipped"]) == (name, splits, [])
    assert result["class_pixels"] == counted((shared / "streets" / name / labels).rglob("*.png"), names)
