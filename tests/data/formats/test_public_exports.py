import numpy as np
import pytest

from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.stages.prepare import prepare


@pytest.mark.parametrize(
    ("folder", "format", "splits"),
    [("roboflow", "Roboflow", {"train": 12, "val": 4, "test": 4}), ("unity-solo", "Unity SOLO", {"val": 1})],
)
def test_exports_need_no_option(run, shared, folder, format, splits):
    result = prepare(run, "folder", shared / "exports" / folder)
    assert (result["format"], result["splits"]) == (format, splits)


def test_labelme_is_drawn_as_by_its_own_script(run, shared):
    def names(folder):
        prepare(run, "folder", shared / "exports" / folder)
        dataset = open_dataset(run, folder)
        table = np.array([*dataset.classes, *[""] * (256 - len(dataset.classes))])
        return np.concatenate([table[dataset.read_label(frame)].ravel() for frame in dataset.scoring_frames()])

    ours, theirs = names("labelme"), names("labelme-voc")
    assert (ours == theirs)[~np.isin(theirs, ["", "background"])].mean() > 0.999


@pytest.mark.parametrize(("folder", "frames"), [("Dataset 1", 300), ("Dataset 2", 100)])
def test_cells_need_options_only(run, shared, folder, frames):
    options = {"images": "*.bmp", "labels": "*.png", "classes": "background,cytoplasm,nucleus"}
    result = prepare(run, "folder", shared / "cells" / folder, **options)
    assert result["splits"] == {"val": frames} and all(result["class_pixels"].values())
    assert "128 is cytoplasm" in result["notes"][0]
