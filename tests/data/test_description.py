import numpy as np
import pytest

from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.errors import DpclError
from dpcl_cli.stages.prepare import prepare
from tests.data import miniatures as mini

FARM = """\
images: photos
labels: masks\\final
classes: [Field, crop, No, sky]
encoding: {"#804080": FIELD, "#F423E8": crop, "#464646": no, "#4682b4": Sky}
score: [Crop, field]
eval_height: 96
"""


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16"])
def test_own_classes_folders_and_colours(run, root, codec):
    mini.write_pairs(root, "photos/{name}.png", "masks/final/{name}.png", "colors")
    (root / "dataset.yaml").write_text(FARM, encoding=codec, newline="\r\n")
    counts = mini.class_pixels()
    assert prepare(run, "folder", root)["class_pixels"] == {
        "field": counts["road"],
        "crop": counts["sidewalk"],
        "no": counts["building"],
        "sky": counts["sky"],
    }
    dataset = open_dataset(run, root.name)
    assert (dataset.scored, dataset.stuff, dataset.eval_height) == (("field", "crop"), ("sky",), 96)


def test_255_own_classes_are_read_by_position(run, root):
    label = np.resize(np.arange(256, dtype=np.uint8), mini.SIZE)
    mini.save(root / "labels/a.png", label)
    mini.save(root / "images/a.png", mini.photo(0))
    (root / "dataset.yaml").write_text(f"classes: {[f'c{n}' for n in range(255)]}\nstuff: [c7]")
    assert set(prepare(run, "folder", root, name="a")["class_pixels"].values()) == {15}
    dataset = open_dataset(run, "a")
    assert dataset.stuff == ("c7",) and np.array_equal(dataset.read_label(dataset.scoring_frames()[0]), label)


def test_a_cityscapes_encoding_serves_a_subset_of_its_classes(run, root):
    mini.write_folder(root, "label-ids", description="encoding: label-ids\nclasses: [car, Traffic_Light, moose]")
    result, counts = prepare(run, "folder", root), mini.class_pixels()
    assert result["class_pixels"] == {"car": counts["car"], "traffic light": counts["traffic light"], "moose": 0}
    assert "No pixel has the class moose" in result["notes"][0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lables: masks", "Did you mean 'labels'"),
        ("labels: masks", "no folder 'masks'.*images/, labels/"),
        ("labels: images", "its own folder"),
        ("score: [raod]", "Did you mean 'road'"),
        ("score: []", "`score` is empty"),
        ("classes: [a, A]", "'a' twice"),
        ("classes: [a]", "2 to 255"),
        ("classes: {0: a}", "must be a list"),
        ("classes: [a, b]\nencoding: colors", "none of them"),
        ("encoding: {0: field}", "`classes:`"),
        ("encoding: {red: road}", "#rrggbb"),
        ("encoding: {0: ignore}", "maps nothing"),
        ("encoding:\n  #ff0000: road", "in quotes"),
        ("eval_height: tall", "whole number"),
        ("eval_height: 0", "from 16"),
    ],
)
def test_mistakes_are_named_before_any_work(run, root, text, message):
    with pytest.raises(DpclError, match=message):
        prepare(run, "folder", mini.write_folder(root, description=text, splits={"val": [0]}))
    assert not run.path.exists()
