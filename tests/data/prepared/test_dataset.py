"""A prepared dataset over time: moved, changed, interrupted and prepared again."""

import os
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

from dpcl_cli.data.demo import domains as demo
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.data.steps import read, write
from dpcl_cli.errors import DpclError
from dpcl_cli.runs.run import Run
from dpcl_cli.stages.prepare import prepare
from tests.data import miniatures as mini
from tests.data.exports import random_labels, write_masks

LABEL = "labels/val/00005.png"


@pytest.fixture
def dataset(run, root):
    prepare(run, "folder", mini.write_folder(root, description="eval_height: 48"), name="a", encoding="train-ids")
    return open_dataset(run, "a")


@pytest.fixture
def scanned(monkeypatch):
    """The images that get decoded."""
    images, scan_pair = [], read.scan_pair
    monkeypatch.setattr(read, "scan_pair", lambda *given: images.append(given[-1].image) or scan_pair(*given))
    return images


def check(dataset):
    dataset.check_unchanged(dataset.scoring_frames())


def test_a_moved_dataset_is_found_again_by_the_command_shown(run, root, dataset):
    moved = shutil.copytree(root, root.with_name("moved"), copy_function=shutil.copy)
    shutil.rmtree(root)
    with pytest.raises(DpclError) as error:
        check(dataset)
    assert str(error.value).endswith(f"dpcl prepare folder NEW_PATH --as a --encoding train-ids --run {run.path}")
    prepare(run, "folder", moved, name="a", encoding="train-ids")
    again = open_dataset(run, "a")
    check(again)
    assert (again.root, again.hash, again.summary["prepared"]) == (moved, dataset.hash, dataset.summary["prepared"])


@pytest.mark.parametrize(
    ("change", "message", "same_hash"),
    [
        (lambda root: mini.save(root / LABEL, mini.truth(9)), "00005.png has changed", False),
        (lambda root: mini.save(root / "images/val/00005.png", mini.photo(9)), "00005.png has changed", False),
        (lambda root: (root / LABEL).unlink(), "00005.png: no such file", False),
        (lambda root: mini.write_folder(root, splits={"train": [7]}), "gained 1 images", False),
        (lambda root: (root / "dataset.yaml").write_text("stuff: [road]"), "dataset.yaml has changed", False),
        (lambda root: (root / "dataset.yaml").write_text("score: [road]"), "dataset.yaml has changed", True),
        (lambda root: (root / "dataset.yaml").unlink(), "dataset.yaml has changed", True),
    ],
)
def test_a_change_is_noticed(run, root, dataset, change, message, same_hash):
    change(root)
    with pytest.raises(DpclError, match=message) as error:
        check(dataset)
    assert f"dpcl prepare folder {shlex.quote(str(root))} --as a" in str(error.value)
    prepare(run, "folder", root, name="a")
    check(again := open_dataset(run, "a"))
    assert (again.hash == dataset.hash) == same_hash
    assert len(list(run.dataset_folder("a").iterdir())) == 4


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("gtav_split_val.txt", lambda path: path.write_text("5"), r"val\.txt has changed"),
        ("gtav_split_val.txt", lambda path: path.unlink(), r"val\.txt: no such file"),
        ("gtav_split_test.txt", lambda path: path.write_text("9"), r"test\.txt is new"),
    ],
)
@pytest.mark.parametrize("inner", ["", "gta"])
def test_a_change_of_the_split_files_is_noticed(run, root, inner, name, change, message):
    mini.write_gtav(root / inner, lists=False)
    prepare(run, "gtav", mini.write_split_lists(root, "gtav"))
    check(dataset := open_dataset(run, "gtav"))
    change(root / name)
    with pytest.raises(DpclError, match=message) as error:
        check(dataset)
    assert f"dpcl prepare gtav {shlex.quote(str(root))} --run" in str(error.value)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "gained 1 labels"),
        (lambda path: path.write_bytes(b""), "was skipped"),
        (lambda path: mini.save(path, mini.truth(0, (80, 48))), "was skipped"),
    ],
)
def test_a_mended_frame_is_noticed(run, root, spoil, message):
    spoil(mini.write_folder(root) / LABEL)
    prepare(run, "folder", root, name="a")
    (root / LABEL).unlink(missing_ok=True)
    check(dataset := open_dataset(run, "a"))
    mini.save(root / LABEL, mini.truth(4))
    with pytest.raises(DpclError, match=message):
        check(dataset)


def test_new_times_and_comments_are_no_change(root, dataset):
    os.utime(root / LABEL, (0, 0))
    (root / "dataset.yaml").write_text("# tall enough\neval_height:  48\n")
    check(dataset)


def test_a_file_lost_while_in_use_is_named_with_the_cure(root, dataset):
    frame = dataset.scoring_frames()[0]
    (root / frame.image).unlink()
    (root / LABEL).write_bytes(bytes(frame.label_file.size))
    for decode in (dataset.read_image, dataset.read_label):
        with pytest.raises(DpclError, match=r"(?s)00005\.png.*dpcl prepare folder"):
            decode(frame)


def test_missing_and_damaged_datasets_name_the_cure(run, dataset):
    with pytest.raises(DpclError, match="dpcl prepare bdd PATH"):
        open_dataset(run, "bdd100k")
    file = run.dataset_folder("a") / dataset.summary["index"]
    file.write_text(file.read_text().split("\n", 1)[1])
    with pytest.raises(DpclError, match="damaged"):
        open_dataset(run, "a")


DIE_AT_THE_FIFTH_FRAME = """
import os, pathlib, sys
from dpcl_cli.data.steps import read
from dpcl_cli.runs.run import Run
from dpcl_cli.stages.prepare import prepare
scan_pair = read.scan_pair
read.scan_pair = lambda *given: os._exit(9) if "00005" in given[-1].image else scan_pair(*given)
prepare(Run.at(pathlib.Path(sys.argv[1])), "gtav", pathlib.Path(sys.argv[2]), workers=0)
"""


def test_a_killed_prepare_goes_on_where_it_stopped(run, root, scanned):
    mini.write_gtav(root)
    assert subprocess.run([sys.executable, "-c", DIE_AT_THE_FIFTH_FRAME, run.path, root]).returncode == 9
    assert run.datasets() == {}
    file = run.dataset_folder("gtav") / "journal.jsonl"
    file.write_bytes(file.read_bytes()[:-1])
    mini.save(root / "labels/00001.png", mini.FORMS["label-ids"](mini.truth(0)))
    assert prepare(run, "gtav", root, workers=0)["class_pixels"] == mini.class_pixels()
    assert scanned == [f"images/0000{number}.png" for number in (1, 4, 5, 6)]
    prepare(run, "gtav", root, name="undisturbed")
    assert open_dataset(run, "gtav").hash == open_dataset(run, "undisturbed").hash


def test_a_refusal_with_several_cures_reads_each_frame_once_and_leaves_no_run(run, root, scanned):
    write_masks(root, labels := random_labels(0), "a/{name}.jpg", "b/{name}.png", lambda label: label * 70)
    with pytest.raises(DpclError, match=r"--as a-b --images a --labels b --classes \S+ --val-share 0.2 --run"):
        prepare(run, "folder", root, name="a,b", val_share=20)
    assert len(scanned) == len(labels) and not run.path.exists()


def test_a_failed_prepare_leaves_the_earlier_dataset_whole(run, root, dataset, monkeypatch, scanned):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(write, "write_json", full_disk)
        prepare(run, "folder", root, name="a", encoding="{0: sky}")
    assert open_dataset(run, "a") == dataset
    prepare(run, "folder", root, name="a", encoding="{0: sky}")
    assert open_dataset(run, "a").hash != dataset.hash and len(scanned) == 6


def test_one_prepare_at_a_time_and_never_into_the_frames(run, root, dataset):
    with run.lock("data/a"), pytest.raises(DpclError, match="Another command"):
        prepare(run, "folder", root, name="a")
    with pytest.raises(DpclError, match="lies inside"):
        prepare(Run.at(root / "images/run"), "folder", root)


@pytest.mark.parametrize(("seed", "size"), [*enumerate([(1, 1), (33, 47), (20, 1024), (9, 2100), (1030, 1025)])])
def test_counts_and_centroids_match_a_plain_computation(run, root, seed, size):
    random = np.random.default_rng(seed)
    label = random.integers(0, 6, (size[0] // 8 + 1, size[1] // 8 + 1), np.uint8).repeat(8, 0).repeat(8, 1)
    label = label[: size[0], : size[1]].copy()
    label[0, 0] = 0
    mini.save(root / "labels/a.png", label)
    mini.save(root / "images/a.png", np.zeros(size, np.uint8))
    result = prepare(run, "folder", root, name="a", encoding="{0: road, 1: road, 2: sky, 3: car, 4: road}")
    classes = np.array([0, 0, 10, 13, 0, 255])[label]
    expected = [
        [index, *(np.argwhere(tile == index).mean(axis=0) + np.array([top, left])).astype(int).tolist()]
        for top in range(0, size[0], 1024)
        for left in range(0, size[1], 1024)
        for tile in [classes[top : top + 1024, left : left + 1024]]
        for index in set(np.unique(tile).tolist()) - {255}
    ]
    assert sorted(open_dataset(run, "a").scoring_frames()[0].centroids.tolist()) == sorted(expected)
    assert list(result["class_pixels"].values()) == np.bincount(classes.ravel(), minlength=19)[:19].tolist()


def test_the_demo_is_seeded_shifted_and_moves_with_its_run(run, tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "SOURCE_FRAMES", {"train": 2, "val": 1})
    monkeypatch.setattr(demo, "TARGET_FRAMES", {"val": 1})
    result = prepare(run, "demo", None)
    assert result["targets"] == ["demo-dusk", "demo-fog", "demo-night"] and all(result["class_pixels"].values())
    hashes = [summary["hash"] for summary in run.datasets().values()]
    moved = Run.at(run.path.rename(tmp_path / "moved"))
    colors = []
    for name in moved.datasets():
        check(dataset := open_dataset(moved, name))
        colors.append(dataset.read_image(dataset.scoring_frames()[0]).mean(axis=(0, 1)))
    assert all(np.abs(color - colors[0]).max() > 25 for color in colors[1:])
    prepare(moved, "demo", None, workers=0)
    assert [summary["hash"] for summary in moved.datasets().values()] == hashes
