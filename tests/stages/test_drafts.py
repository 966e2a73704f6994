"""`predict --format`, from the user's files to a score and a training."""

import json
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from benchmarks.scenes import write_clip
from dpcl_cli.data.classes import IGNORE
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.runs.run import Run
from tests.conftest import TINY
from tests.data import exports
from tests.data.miniatures import photo, save


def test_drafts_show_what_the_model_saw_and_come_back_as_its_prediction(trained):
    exif = Image.Exif()
    exif[0x0112] = 6
    save(Path("new/left/a.jpg"), photo(0))
    save(Path("new/train/a.jpg"), photo(1), exif=exif)
    save(Path("new/deep.tif"), photo(2)[..., 0].astype(np.uint16) * 257)
    plain = trained("predict", "new", "--confidence-maps")["images"]
    threshold = np.median(np.array(Image.open(plain[0]["confidence_map"]))) / 255
    plain = trained("predict", "new", "--min-confidence", threshold)["images"]
    result = trained("predict", "new", "--format", "labelme", "--min-confidence", threshold, "--confidence-maps")
    assert [each["image"] for each in result["images"]] == [
        "drafts/deep.png",
        "drafts/left_a.jpg",
        "drafts/train_a.png",
    ]
    assert [each["areas"] for each in result["images"]] == [each["areas"] for each in plain]
    assert Path("drafts/left_a.jpg").read_bytes() == Path("new/left/a.jpg").read_bytes()
    assert np.array_equal(np.array(Image.open("drafts/deep.png"))[..., 0], photo(2)[..., 0])
    upright = np.array(ImageOps.exif_transpose(Image.open("new/train/a.jpg")))
    assert np.abs(np.array(Image.open("drafts/train_a.png")) - upright.astype(int)).mean() < 1

    prepared = trained("prepare", "folder", "drafts")
    assert (prepared["skipped"], list(prepared["class_pixels"])) == ([], list(result["class_ids"]))
    dataset = open_dataset(Run.at(trained.run), "drafts")
    for frame, entry in zip(dataset.splits["val"], plain, strict=True):
        label, mask = dataset.read_label(frame), np.array(Image.open(entry["output"]))
        assert (label == mask).mean() >= 0.98 and (label[mask == IGNORE] == IGNORE).all()
    trained("evaluate", "--targets", "drafts")
    assert "3 of the 3 scored images of drafts are drafts that nobody corrected" in trained.said
    trained("evaluate", "--targets", "city", "--limit", 1)
    assert "drafts" not in trained.said

    Path("drafts/deep.json").write_text(edited := Path("drafts/deep.json").read_text().replace("{}", '{"ok": true}'))
    again = trained("predict", "new", "drafts", "--format", "labelme")
    assert len(again["images"]) == 3 and "holds drafts" in trained.refuses("predict", "new", "--out", "drafts")
    again = trained("predict", "new", "--format", "labelme")["drafts"]
    assert (again["written"], again["kept"]) == (2, [{"image": "drafts/deep.png", "reason": "edited"}])
    assert "Kept 1 draft" in trained.said and Path("drafts/deep.json").read_text() == edited


def test_frames_of_a_video_become_drafts(trained):
    write_clip(Path("clip.mp4"), 4, (48, 64))
    (picked,) = trained("predict", "clip.mp4", "--format", "cvat", "--pick", 1, "--every", 2)["images"]
    assert (picked["video"], picked["image"]) == ("clip.mp4", f"drafts/images/clip.{picked['frame']:06d}.png")
    assert (
        "dpcl prepare folder drafts" in trained.invoke("predict", "clip.mp4", "--format", "cvat", "--every", 2).stdout
    )
    assert sorted(path.name for path in Path("drafts").rglob("*.png")) == ["clip.000000.png", "clip.000002.png"]
    assert trained("prepare", "folder", "drafts")["splits"] == {"val": 2}
    assert "Did you mean 'labelme'" in trained.refuses("predict", "clip.mp4", "--format", "label-me")


def test_spellings_reach_another_run_and_training_warns_of_its_val_drafts(dpcl, tmp_path):
    labels = exports.random_labels(0)
    exports.write_masks(Path("farm"), labels, "images/{split}/{name}.png", "labels/{split}/{name}.png")
    dpcl("prepare", "folder", "farm", "--classes", "background,Crop_A,b,c", "--recipe", TINY)
    dpcl("train-seg", "--steps", 1)
    first, dpcl.run = dpcl.run, tmp_path / "other"
    dpcl("prepare", "folder", "farm", "--classes", "w,x,y,z", "--recipe", TINY)
    result = dpcl("predict", "farm/images", "--seg", f"{first}:v1", "--format", "coco")
    assert "crop_a" in result["class_ids"]
    categories = json.loads(Path(result["images"][0]["output"]).read_text())["categories"]
    assert [each["name"] for each in categories] == ["Crop_A", "b", "c"]
    dpcl.run = first
    dpcl("prepare", "folder", "drafts", "--val-share", 0.25)
    dpcl("train-seg", "--steps", 1, "--source", "farm,drafts", "--from", "v1")
    assert "scored images of drafts are drafts that nobody corrected" in dpcl.said
