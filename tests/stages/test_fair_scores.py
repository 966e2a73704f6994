"""Related frames do not flatter a score in silence, and sides that matter are not mirrored."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.data.prepared.holdout import with_val_split
from dpcl_cli.data.steps.decide import relatives
from dpcl_cli.engine.training.step_cost import StepCost
from dpcl_cli.recipes import load_recipe
from dpcl_cli.runs.run import Run
from dpcl_cli.stages.auto import budget
from tests.conftest import TINY
from tests.data.miniatures import photo, save, truth
from tests.data.prepared.test_sides import draw, pair
from tests.data.related.scenes import saved_again, scene
from tests.stages.test_auto import AUTO

VARIANTS = {f"img{n // 3}_jpg.rf.{n:032x}": scene(n) for n in range(30)}


def write(folder, images, label=None):
    for name, pixels in images.items():
        save(Path(folder, "images", f"{name}.png"), pixels)
        save(Path(folder, "labels", f"{name}.png"), truth(0, pixels.shape[:2]) if label is None else label[name])
    return folder


def held_out(dpcl, name):
    """With the hash that a training records."""
    dataset = with_val_split(open_dataset(Run.at(dpcl.run), name), 0.2)
    return [Path(frame.image).name for frame in dataset.splits["val"]], dataset.hash


def test_copies_across_splits_are_warned_of(dpcl):
    images = {f"train/{n}": scene(n) for n in range(4)} | {"val/a": scene(7), "test/b": scene(8)}
    assert "inflated" not in str(dpcl("prepare", "folder", write("farm", images))["notes"])
    copies = {"val/c": saved_again(scene(1)[::2, ::2].copy()), "test/d": scene(2)}
    val, test = (note for note in dpcl("prepare", "folder", write("farm", copies))["notes"] if "inflated" in note)
    assert "val split will be inflated: 1 of its 2" in val and "images/val/c.png and images/train/1.png" in val
    assert "images/test/d.png and images/train/2.png" in test
    assert json.loads((dpcl.run / "data/farm/skipped.json").read_text())["leaks"] == [
        {"frame": "images/val/c.png", "kind": "copy", "training_frame": "images/train/1.png"},
        {"frame": "images/test/d.png", "kind": "copy", "training_frame": "images/train/2.png"},
    ]


@pytest.mark.parametrize("options", [(), ("--val-share", 0.2)], ids=["by a training", "by prepare"])
def test_variants_are_held_out_together_unless_they_were_split_before(dpcl, monkeypatch, options):
    def prepare(name):
        return str(dpcl("prepare", "folder", "farm", "--as", name, *options)["notes"])

    write("farm", VARIANTS)
    assert "inflated" not in prepare("new")
    names, _ = grouped = held_out(dpcl, "new")
    assert len(names) == 6 and len({name[:4] for name in names}) == 2

    with monkeypatch.context() as earlier:
        earlier.setattr(relatives, "find_families", lambda _: {})
        prepare("old")
    (index,) = (dpcl.run / "data/old").glob("frames-*.jsonl")
    records = [json.loads(line) for line in index.read_text().splitlines()]
    assert all(record.pop("thumbnail") for record in records)
    index.write_text("".join(f"{json.dumps(record)}\n" for record in records))
    by_names = held_out(dpcl, "old")
    assert len({name[:4] for name in by_names[0]}) > 2
    for _ in range(2):
        assert ("augmented variants" in prepare("old")) == bool(options)
        assert held_out(dpcl, "old") == by_names
    prepare("new")
    assert held_out(dpcl, "new") == grouped


def test_a_target_that_holds_training_frames_is_warned_of(trained):
    trained("evaluate", "--targets", "city,town")
    assert "inflated" not in trained.said
    trained("prepare", "folder", write("camera", {"a": photo(20), "b": saved_again(photo(1), 90)}))
    trained("evaluate", "--targets", "camera")
    assert "score on camera is inflated: 1 of its 2 frames are copies" in trained.said
    shutil.rmtree(trained.run / "data/town")
    assert trained("evaluate", "--targets", "camera")["targets"]["camera"]["images"] == 2


def test_auto_stops_mirroring_where_sides_matter_and_other_recipes_warn(dpcl, monkeypatch):
    monkeypatch.setattr(budget, "try_stage", lambda *_: StepCost(1, 100, 3 * 10**9, 10**9))
    rng = np.random.default_rng(0)
    labels, images = zip(*(draw(pair(48, 16), rng) for _ in range(10)), strict=True)
    folder = write("chest", dict(enumerate(images)), labels)
    dpcl("prepare", "folder", folder, "--classes", "Hintergrund,links,rechts", "--val-share", 0.2)
    dpcl("train-seg", "--recipe", TINY, "--ssdp", "none", "--steps", 1)
    assert "would swap links and rechts" in dpcl.said and "Add --set seg.crop.flip=false." in dpcl.said
    dpcl("train-seg", *AUTO, "--ssdp", "none", "--steps", 1)
    assert "off: mirroring would swap links and rechts" in dpcl.said and "mirrors images" not in dpcl.said
    plan = load_recipe(str(dpcl.run / "auto.yaml")).values
    assert plan["seg.crop.flip"] is plan["predict.flip"] is False
