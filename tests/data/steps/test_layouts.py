"""The same frames in every layout give the same dataset."""

import shutil
from functools import partial

import numpy as np
import pytest

from dpcl_cli.data.command import Command
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.data.steps.find.search import locate
from dpcl_cli.errors import DpclError
from dpcl_cli.stages.prepare import prepare
from tests.data import miniatures as mini


def layout(image, label, form, lists=None, **options):
    def write(folder):
        mini.write_pairs(folder, image, label, form, **options)
        return mini.write_split_lists(folder, lists) if lists else folder

    return write


def gtav_with_converted_labels(folder):
    mini.write_pairs(folder, "images/{name}.png", "labels/{name}_labelTrainIds.png", "train-ids palette")
    return mini.write_gtav(folder)


LAYOUTS = {
    "gtav": mini.write_gtav,
    "gtav parts": layout("{part}_images/images/{name}.png", "{part}_labels/labels/{name}.png", "label-ids", "gtav"),
    "gtav folders": layout(
        "images/{split}/folder/{name}.png",
        "labels/{split}/folder/{name}.png",
        "colors",
        splits={"train": range(4), "valid": range(4, 6)},
    ),
    "gtav both": gtav_with_converted_labels,
    "gtav converted": layout("images/{name}.png", "labels/{name}_labelTrainIds.png", "train-ids", "gtav"),
    "gtav renamed": layout("images/{name}.png", "labels/{name}.png", "train-ids palette", "gtav"),
    "cityscapes": mini.write_cityscapes,
    "cityscapes archives": layout(
        "leftImg8bit_trainvaltest/leftImg8bit/{split}/ulm/{name}_leftImg8bit.png",
        "gtFine_trainvaltest/gtFine/{split}/ulm/{name}_gtFine_labelIds.png",
        "label-ids",
    ),
    "bdd": mini.write_bdd,
    "bdd100k 2018": layout("seg/images/{split}/{name}.jpg", "seg/labels/{split}/{name}_train_id.png", "train-ids ramp"),
    "bdd archives": layout(
        "a/bdd100k/images/10k/{split}/{name}.jpg", "b/bdd100k/labels/sem_seg/masks/{split}/{name}.png", "train-ids"
    ),
    "mapillary": mini.write_mapillary,
    "mapillary both": partial(mini.write_mapillary, versions=("v1.2", "v2.0")),
    "mapillary v2": partial(mini.write_mapillary, versions=("v2.0",)),
    "synthia": mini.write_synthia,
    "synthia inside": layout("RGB/{split}/{name}.png", "GT/LABELS/{split}/{name}.png", "synthia-ids"),
    "synthia outside": layout("{split}/RGB/{name}.png", "{split}/GT/LABELS/{name}.png", "synthia-ids"),
    "acdc": mini.write_acdc,
    "folder": mini.write_folder,
    "folder outside": layout("{split}/Images/{name}.JPG", "{split}/Labels/{name}.PNG", "train-ids"),
    "folder listed": layout("images/{name}.png", "labels/{name}.png", "train-ids", "folder"),
}


@pytest.mark.parametrize("case", LAYOUTS)
def test_every_layout_gives_the_same_labels(run, root, case):
    LAYOUTS[case](root)
    before = sorted(root.rglob("*"))
    result = prepare(run, case.split()[0], root.parent)
    assert (result["splits"], result["skipped"]) == ({"train": 4, "val": 2}, [])
    assert result["class_pixels"] == mini.class_pixels()
    dataset = open_dataset(run, result["name"])
    for number, frame in zip(mini.SPLITS["val"], dataset.scoring_frames(), strict=True):
        assert np.array_equal(dataset.read_label(frame), mini.truth(number))
        assert np.abs(dataset.read_image(frame).astype(int) - mini.photo(number)).mean() < 20
    assert sorted(root.rglob("*")) == before
    assert locate(Command(result["kind"], root, run.path)).root == dataset.root


def test_each_dataset_is_found_among_its_neighbours(run, root):
    for kind in ("gtav", "bdd", "cityscapes"):
        getattr(mini, f"write_{kind}")(root / kind.upper())
    for kind in ("gtav", "bdd", "cityscapes"):
        assert prepare(run, kind, root)["root"] == str(root / kind.upper())
    with pytest.raises(DpclError, match=r"several folders.*BDD, GTAV"):
        prepare(run, "folder", root)
    assert open_dataset(run, "bdd100k").name == "bdd"


def test_a_wrong_folder_is_described_and_makes_no_run(run, root):
    mini.write_synthia(root)
    with pytest.raises(DpclError, match=r"(?s)looked for leftImg8bit.*gtFine.*found GT/, RGB/.*layout of: synthia"):
        prepare(run, "cityscapes", root)
    assert not run.path.exists()


def test_acdc_frames_know_their_condition(run, root):
    prepare(run, "acdc", mini.write_acdc(root))
    assert [frame.group for frame in open_dataset(run, "acdc").scoring_frames()] == ["fog", "night"]


def test_the_cityscapes_test_split_is_never_scored(run, root):
    result = prepare(run, "cityscapes", mini.write_cityscapes(root, splits={"val": [0], "test": [1]}))
    assert result["splits"] == {"val": 1} and "not public" in result["notes"][0]
    shutil.rmtree(root / "leftImg8bit/val")
    with pytest.raises(DpclError, match=r"only the test split.*not public"):
        prepare(run, "cityscapes", root)


@pytest.mark.parametrize("inner", ["", "archive/bdd100k"])
def test_bdd_100k_images_are_not_enough(run, root, inner):
    (mini.write_bdd(root / inner) / "images/10k").rename(root / inner / "images/100k")
    with pytest.raises(DpclError, match="10k set is needed"):
        prepare(run, "bdd", root)


def test_mapillary_needs_the_config_only_for_v2_alone(run, root):
    (mini.write_mapillary(root, ("v1.2", "v2.0")) / "config_v2.0.json").unlink()
    assert prepare(run, "mapillary", root)["class_pixels"] == mini.class_pixels()
    for folder in root.glob("*/v1.2"):
        shutil.rmtree(folder)
    with pytest.raises(DpclError, match=r"config_v2\.0\.json"):
        prepare(run, "mapillary", root)


def test_names_that_recur_are_paired_within_their_folder(run, root):
    mini.write_pairs(root, "images/{name}/0.png", "labels/{name}/0.png", "train-ids")
    (root / "labels/00001/0.png").unlink()
    assert prepare(run, "folder", root)["class_pixels"] == mini.class_pixels(range(1, 6))


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("cityscape", {}, "Did you mean 'cityscapes'"),
        ("demo", {}, "takes no path"),
        ("folder", {"val_share": 10}, "0.1"),
        ("folder", {"encoding": "trainids"}, "Did you mean 'train-ids'"),
        *[("folder", {"name": name}, "--as") for name in ("a,b", "../a", "", "..", "a ", "-a", "a\nb")],
    ],
)
def test_bad_arguments_are_refused_before_a_run_is_made(run, root, kind, options, message):
    with pytest.raises(DpclError, match=message):
        prepare(run, kind, mini.write_folder(root), **options)
    assert not run.path.exists()


@pytest.mark.parametrize(("inner", "noted"), [("farm", True), ("GTA5/data", False), ("", False)])
def test_a_find_of_another_name_is_noted(run, root, inner, noted):
    mini.write_gtav(root / inner)
    assert ("based only on its layout" in prepare(run, "gtav", root)["notes"][0]) == noted


def test_parts_left_beside_the_merged_folder_are_noted(run, root):
    LAYOUTS["gtav parts"](root)
    for name in ("images", "labels"):
        (root / f"01_{name}" / name).rename(root / name)
    assert "The images in 02_images are left out" in prepare(run, "gtav", root)["notes"][0]


@pytest.mark.parametrize(
    ("case", "options", "departures"),
    [
        ("gtav", {}, ()),
        ("gtav", {"val_share": 0.5}, ("a held-out split",)),
        ("mapillary both", {}, ()),
        ("mapillary v2", {}, ("v2.0 labels",)),
        ("bdd", {"encoding": "{0: road}"}, ("a custom label map",)),
        ("folder listed", {"val_share": 0.5}, ()),
    ],
)
def test_departures_from_the_paper_are_recorded(run, root, case, options, departures):
    prepare(run, case.split()[0], LAYOUTS[case](root), name="a", **options)
    assert open_dataset(run, "a").departures == departures
