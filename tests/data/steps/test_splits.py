import random
import zipfile

import pytest
from scipy.io import savemat

from dpcl_cli.data.annotations.interface import Pair
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.data.steps.pair.splits import hold_out
from dpcl_cli.errors import DpclError
from dpcl_cli.stages.prepare import prepare
from tests.data import miniatures as mini


def numbers(run, name="gtav"):
    splits = open_dataset(run, name).splits
    return {split: [int(frame.image[-9:-4]) for frame in frames] for split, frames in splits.items()}


@pytest.mark.parametrize("where", ["root", "archive", "flag"])
def test_gtav_s_own_split_file(run, root, tmp_path, where):
    mini.write_gtav(root, lists=False)
    file = (root if where == "root" else tmp_path) / "split.mat"
    savemat(file, {"trainIds": [[2], [3], [6]], "valIds": [[1], [9]], "testIds": [[4]]})
    if where == "archive":
        with zipfile.ZipFile(root / "read_mapping.zip", "w") as archive:
            archive.write(file, "split.mat")
    result = prepare(run, "gtav", root, split_files=[file] if where == "flag" else [])
    assert numbers(run) == {"train": [2, 3, 6], "val": [1], "test": [4]}
    assert [skip["file"] for skip in result["skipped"]] == ["images/00005.png"]
    assert "1 images that were not found, such as '9'" in result["notes"][1]


@pytest.mark.parametrize(
    "content",
    [
        "00002.png\r\n\r\n  00005.PNG \r\n".encode("utf-16"),
        "\ufeff# held out\n2\n5\u00a0".encode(),
        b"images\\00002.png labels\\00002.png\n./images/00005.png\tlabels/00005.png",
        b'"00002.png",x\n00005;x\n',
    ],
)
def test_a_list_reads_alike_however_it_was_saved(run, root, tmp_path, content):
    (tmp_path / "my val.txt").write_bytes(content)
    result = prepare(run, "gtav", mini.write_gtav(root), split_files=[tmp_path / "my val.txt"])
    assert numbers(run) == {"train": [1, 3, 4, 6], "val": [2, 5]}
    assert "No file lists the train split" in result["notes"][1]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"train.txt": "1\n2", "val.txt": "2"}, "in train too"),
        ({"frames.txt": "1"}, "does not say which split it lists"),
        ({"val.txt": "aachen.png"}, "names no image"),
        ({"split.mat": "text"}, "Cannot read trainIds"),
    ],
)
def test_bad_split_files_are_refused(run, root, tmp_path, files, message):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(DpclError, match=message):
        prepare(run, "gtav", mini.write_gtav(root), split_files=[tmp_path / name for name in files])


@pytest.mark.parametrize(("kind", "cure"), [("gtav", "split.mat"), ("synthia", "synthia_split_")])
def test_without_the_paper_s_split_a_share_is_held_out(run, root, kind, cure):
    result = prepare(run, kind, getattr(mini, f"write_{kind}")(root, lists=False))
    assert result["splits"] == {"train": 5, "val": 1}
    assert "not the paper's split" in result["notes"][0] and cure in result["notes"][0]


def test_a_flat_folder_is_for_scoring_until_a_share_is_held_out(run, root):
    assert prepare(run, "folder", mini.write_folder(root, flat=True), name="a")["splits"] == {"val": 6}
    with pytest.raises(DpclError, match=r"--val-share.*train/ and val/"):
        open_dataset(run, "a").training_frames()
    assert prepare(run, "folder", root, name="a", val_share=0.33)["splits"] == {"train": 4, "val": 2}


def test_a_share_comes_out_of_train_only_where_there_is_no_val(run, root):
    prepare(run, "folder", mini.write_folder(root, splits={"train": range(4)}), name="a")
    with pytest.raises(DpclError, match="no validation split"):
        open_dataset(run, "a").scoring_frames()
    assert prepare(run, "folder", root, val_share=0.5)["splits"] == {"train": 2, "val": 2}
    with pytest.raises(DpclError, match="Leave out --val-share"):
        prepare(run, "folder", mini.write_folder(root), val_share=0.5)


def test_the_held_out_frames_rest_on_names_alone_and_grow_with_the_share():
    generator = random.Random(0)

    def held(names, share):
        pairs = hold_out([Pair(n, n, None, None) for n in names], share, {})
        return {pair.image for pair in pairs if pair.split == "val"}

    for _ in range(50):
        names = [f"{number}.png" for number in generator.sample(range(10**6), generator.randint(2, 60))]
        small, large = sorted((generator.random(), generator.random()))
        assert set() < held(names, small) == held(names[::-1], small) <= held(names, large) < set(names)
        assert abs(len(held(names, small)) - small * len(names)) <= 1


@pytest.mark.parametrize(("share", "splits"), [(None, {"val": 4}), (0.5, {"train": 2, "val": 2})])
def test_a_lone_test_split_can_be_scored(run, root, share, splits):
    result = prepare(run, "folder", mini.write_folder(root, splits={"test": range(4)}), val_share=share)
    assert result["splits"] == splits and "only a test split" in result["notes"][0]


def test_unknown_split_folders_are_noted(run, root):
    result = prepare(run, "folder", mini.write_folder(root, splits={"train2017": [0], "val2017": [1]}))
    assert result["splits"] == {"val": 2} and "images/train2017 and images/val2017" in result["notes"][0]
