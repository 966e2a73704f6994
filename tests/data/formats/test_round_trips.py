"""Random labels come back from every format as they went in."""

import shutil

import numpy as np
import pytest

from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.errors import DpclError
from dpcl_cli.runs.run import Run
from dpcl_cli.stages.prepare import prepare
from tests.data import exports
from tests.data import miniatures as mini

every_format = pytest.mark.parametrize("write", exports.WRITERS, ids=lambda write: write.__name__)
UNSPLIT = (exports.solo, exports.replicator, exports.replicator_ids, exports.replicator_common, exports.nnunet)


def listing(root):
    return {path: path.stat().st_mtime_ns for path in root.rglob("*")}


def text_files(root):
    return [path for path in sorted(root.rglob("*")) if path.suffix in (".txt", ".csv", ".json", ".yaml")]


@every_format
@pytest.mark.parametrize("seed", range(3))
def test_labels_names_and_splits_come_back(run, root, write, seed):
    write(root, labels := exports.random_labels(seed))
    before = listing(root)
    result = prepare(run, "folder", root.parent if seed else root, name="a", workers=0)
    assert (result["format"], result["skipped"]) == (exports.WRITERS[write], [])
    assert list(result["class_pixels"].items()) == list(exports.counts(labels).items())
    assert result["splits"] == ({"val": 4} if write in UNSPLIT else {"train": 3, "val": 1})
    dataset = open_dataset(run, "a")
    for frame, label in zip([*dataset.splits.get("train", []), *dataset.splits["val"]], labels.values(), strict=True):
        assert np.array_equal(dataset.read_label(frame), label)
        assert np.abs(dataset.read_image(frame).astype(int) - exports.photo(label)).mean() < 30
    assert listing(root) == before


@every_format
@pytest.mark.parametrize(("codec", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r")])
def test_text_files_read_alike_however_they_were_saved(run, root, write, codec, newline):
    write(root, exports.random_labels(0))
    prepare(run, "folder", root, name="clean", workers=0)
    for path in text_files(root):
        path.write_text(path.read_text("utf-8") + "\n\n", codec, newline=newline)
    prepare(run, "folder", root, name="saved", workers=0)
    assert open_dataset(run, "saved").hash == open_dataset(run, "clean").hash


@pytest.mark.parametrize("write", [each for each in exports.WRITERS if each is not exports.mmsegmentation])
def test_classes_choose_among_the_exports_by_name(run, root, write):
    write(root, labels := exports.random_labels(0))
    counts = exports.counts(labels)
    result = prepare(run, "folder", root, name="a", classes="Weed,background", workers=0)
    assert result["class_pixels"] == {"weed": counts["weed"], "background": sum(counts.values()) - counts["weed"]}


@pytest.mark.parametrize("write", [exports.cvat, exports.coco, exports.yolo, exports.labelme, exports.replicator])
def test_an_edited_annotation_is_noticed_and_a_moved_run_is_not(run, root, write):
    write(root, exports.random_labels(0))
    prepare(run, "folder", root, name="a")
    moved = Run.at(shutil.move(run.path, run.path.with_name("moved")))
    dataset = open_dataset(moved, "a")
    frames = [frame for split in dataset.splits.values() for frame in split]
    dataset.check_unchanged(frames)
    assert dataset.read_label(frames[0]).max() == 3
    path = [path for path in text_files(root) if "keypoints" not in path.name][-1]
    path.write_text(path.read_text() + "\n")
    with pytest.raises(DpclError, match=f"{path.name} has changed"):
        dataset.check_unchanged(frames)


def test_drawn_labels_that_are_no_longer_used_are_removed(run, root):
    for seed in range(2):
        exports.yolo(root, exports.random_labels(seed))
        prepare(run, "folder", root, name="a")
    assert len(list(run.dataset_folder("a").glob("labels/*/*.png"))) == 4


NEW_TAGS = {"road": 1, "sidewalk": 2, "building": 3, "vegetation": 9, "sky": 11, "car": 14, "line": 24, "void": 20}
OLD_TAGS = {"road": 7, "sidewalk": 8, "building": 1, "vegetation": 9, "sky": 13, "car": 10, "line": 6, "void": 19}
CARLA_COLORS = [mini.COLORS[mini.NAMES.index(name)] for name in list(NEW_TAGS)[:6]] + [(157, 234, 50), (110, 190, 160)]


@pytest.mark.parametrize(
    ("table", "encoding", "given"),
    [
        ([*NEW_TAGS.values()], "carla-tags", None),
        ([*[*NEW_TAGS.values()][:6], 1, 0], "carla-tags", None),  # these are valid train ids too
        ([*OLD_TAGS.values()], "carla-old-tags", None),
        *(([(tag, 0, 0, 255) for tag in NEW_TAGS.values()], "carla-tags", given) for given in (None, "carla-tags")),
        ([(tag, 0, 0) for tag in OLD_TAGS.values()], "carla-old-tags", None),
        *((CARLA_COLORS, "carla-colors", given) for given in (None, "colors")),
    ],
)
def test_carla_is_led_to_the_cityscapes_classes(run, root, table, encoding, given):
    labels = exports.random_labels(0, values=[0, 0, 0, *range(8)])
    exports.write_masks(
        root, labels, "CameraRGB/{name}.png", "CameraSeg/{name}.png", lambda it: mini.recode(it, table, 0)
    )
    expected = exports.counts(labels, list(NEW_TAGS)[:7])
    expected["road"] += expected.pop("line")
    result = prepare(run, "folder", root, encoding=given)
    assert (result["format"], result["encoding"]) == ("CARLA", encoding)
    assert {name: count for name, count in result["class_pixels"].items() if count} == expected


def test_voc_without_a_class_list_has_its_own_classes_and_outlines(run, root):
    exports.voc(root, labels := exports.random_labels(0, values=[0, 1, 2, 255]))
    (root / "class_names.txt").unlink()
    (root / "dataset.yaml").write_text("images: JPEGImages\nlabels: SegmentationClass")
    result = prepare(run, "folder", root)
    assert result["splits"] == {"train": 3, "val": 1} and "--classes" in result["notes"][0]
    assert exports.counts(labels, ["background", "aeroplane", "bicycle"]).items() < result["class_pixels"].items()
    assert prepare(run, "folder", root, classes="a,person,c")["class_pixels"] == exports.counts(
        labels, ["a", "person", "c"]
    )


def test_alpha_tells_replicators_background_from_what_is_unlabelled(run, root):
    label = exports.random_labels(0, values=range(3))["train", "0000"]
    colors = {(0, 0, 0, 0): "BACKGROUND", (9, 200, 9, 255): "cube", (0, 0, 0, 255): "UNLABELLED"}
    mini.save(root / "rgb_0000.png", exports.photo(label))
    mini.save(root / "semantic_segmentation_0000.png", mini.recode(label, list(colors), 0))
    exports.text(root / "semantic_segmentation_labels_0000.json", {str(c): {"class": n} for c, n in colors.items()})
    for names, given in ((["background", "cube"], None), (["background", "cube", "unlabelled"],) * 2):
        result = prepare(run, "folder", root, classes=given and ",".join(given))
        assert result["class_pixels"] == exports.counts({0: label}, names)
