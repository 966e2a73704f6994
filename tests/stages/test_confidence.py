"""Confidence, areas and their table, and unsure pixels."""

import csv
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

import dpcl_cli
from dpcl_cli.data.classes import Palette
from dpcl_cli.engine.inference.probabilities import Prediction
from dpcl_cli.engine.inference.scoring import FrameScore
from dpcl_cli.stages.media.frame_writer import FrameWriter, PredictOptions
from dpcl_cli.stages.media.table import write_table
from dpcl_cli.stages.scoring.target_tally import Tally
from tests.data.miniatures import photo, save
from tests.stages.test_images import pixels_of
from tests.stages.test_videos import FRAMES, write_clip


def rows_of(file):
    with Path(file).open(encoding="utf-8", newline="") as text:
        return list(csv.reader(text))


def test_figures_maps_and_unsure_pixels_follow_from_the_probabilities(trained):
    save(Path("in/x.png"), photo(0))
    model = dpcl_cli.open_run(trained.run).model()
    probabilities, classes = model.probabilities(photo(0)), model.segment(photo(0))
    assert (probabilities.shape, probabilities.dtype) == ((len(model.classes), 48, 80), np.float32)
    np.testing.assert_allclose(probabilities.sum(0), 1, atol=1e-4)
    top = probabilities.max(0)
    limit = float(np.median(top))

    result = trained("predict", "in", "--confidence-maps", "--min-confidence", limit)
    (image,) = result["images"]
    written = pixels_of(image["output"])
    assert (written == np.where(top < limit, 255, classes))[abs(top - limit) > 1e-5].all()
    assert 0.4 < (written == 255).mean() < 0.6
    assert image["confidence"] == pytest.approx(top.mean(), abs=1e-5)
    assert image["areas"] == {name: (written == index).sum() for index, name in enumerate(model.classes)}
    assert np.abs(pixels_of(image["confidence_map"]) - 255 * top).max() < 0.51
    assert rows_of(result["table"]) == [
        ["input", "confidence", *model.classes],
        [image["input"], str(image["confidence"]), *map(str, image["areas"].values())],
    ]
    assert "from 0 to 1" in trained.refuses("predict", "in", "--min-confidence", 80)


def test_a_videos_figures_sum_up_its_frames(trained):
    top = dpcl_cli.open_run(trained.run).model().probabilities(FRAMES[0]).max(0)
    clip = write_clip("a.mkv", FRAMES[:3], codec="ffv1", form="bgr0")
    (video,) = trained("predict", clip, "--confidence-maps", "--min-confidence", np.median(top))["videos"]
    labels, maps = (
        np.array([pixels_of(file) for file in Path(video["output"]).glob(f"*.{kind}.png")])
        for kind in ("labels", "confidence")
    )
    assert labels.shape == maps.shape == (3, 48, 64) and (labels == 255).any()
    assert list(video["areas"].values()) == np.bincount(labels.ravel())[: len(video["areas"])].tolist()
    assert video["confidence"] == pytest.approx(maps.mean() / 255, abs=0.002)


def test_unsure_pixels_are_255_among_label_ids_and_dark_in_the_overlay(tmp_path):
    writer = FrameWriter(Palette(["road", "car"]), PredictOptions(tmp_path, label_ids=True, min_confidence=0.75))
    prediction = Prediction(np.array([[0, 1, 1]], np.uint8), np.array([[0.75, 0.9, 0.6]], np.float32))
    outputs = {"output": tmp_path / "labels.png", "overlay": tmp_path / "overlay.png"}
    figures = writer.write(outputs, np.full((1, 3, 3), 200, np.uint8), prediction)
    assert figures == {"confidence": pytest.approx(0.75), "areas": {"road": 1, "car": 1}}
    assert pixels_of(outputs["output"]).tolist() == [[7, 26, 255]]
    assert pixels_of(outputs["overlay"])[0].tolist() == [[164, 132, 164], [100, 100, 171], [100, 100, 100]]


def test_a_threshold_that_no_pixel_reaches_is_told(trained):
    save(Path("in/x.png"), photo(0))
    for options in ((), ("--format", "masks")):
        trained("predict", "in", "--min-confidence", 0.9999, *options)
        assert "in 1 of 1 inputs no pixel reaches" in trained.said


def test_a_draft_whose_image_was_deleted_is_not_picked_again(trained):
    for number in range(2):
        save(Path(f"in/{number}.png"), photo(number))
    command = ("predict", "in", "--pick", 1, "--format", "labelme")
    (first,) = trained(*command)["images"]
    Path(first["image"]).unlink()
    assert trained(*command)["images"][0]["input"] != first["input"]


def test_probabilities_past_the_limit_are_refused(trained, monkeypatch):
    monkeypatch.setattr("dpcl_cli.api.MAX_PROBABILITIES", 1000)
    with pytest.raises(dpcl_cli.DpclError, match="Scale the image down"):
        dpcl_cli.open_run(trained.run).model().probabilities(Image.new("RGB", (40, 40)))


def test_the_report_shows_the_frames_that_predict_is_least_sure_of(trained, trained_original):
    images = trained("predict", trained_original.parent / "city/images")["images"]
    expected = sorted((image["confidence"], Path(image["input"]).name) for image in images)[:3]
    samples = [each for each in trained("evaluate")["targets"]["city"]["samples"] if each["least_sure"]]
    assert sorted((each["confidence"], Path(each["image"]).name) for each in samples) == expected
    page = Path(trained("report")["path"]).read_text(encoding="utf-8")
    assert page.count("among the least confident") == 3 and f"confidence {expected[0][0]:.3f}" in page
    assert "missing or damaged" not in page


def test_scoring_resumes_from_progress_without_confidences(tmp_path):
    (tmp_path / "city.json").write_text('{"by_group": {"": [[[1]]]}, "accuracies": [100]}')
    tally = Tally.load(tmp_path / "city.json").plus(
        SimpleNamespace(group=None), FrameScore(np.ones((1, 1, 1)), [], 0.9)
    )
    assert (tally.confidences, tally.least_sure()) == ((None, 0.9), [1])


def entries(*names, confidence=0.5):
    return [{"input": name, "confidence": confidence, "areas": {"=a": 3}} for name in names]


def test_a_table_keeps_text_as_text_and_earlier_rows(tmp_path):
    odd = ["=1+1.png", 'a,"b"\r\né.png', "\udcff.png"]
    write_table(tmp_path, ["=a"], entries("kept.png", "again.png", *odd), create=True)
    again = str(Path("again.png").absolute())
    table = write_table(tmp_path, ["=a"], entries(again, *odd, confidence=1), create=False)
    assert rows_of(table) == [
        ["input", "confidence", "'=a"],
        ["kept.png", "0.5", "3"],
        *([name, "1", "3"] for name in (again, "'=1+1.png", odd[1], "\\udcff.png")),
    ]


@pytest.mark.parametrize("content", [b"", b"\xff\xfe", b"input,confidence,'=a,my notes\nx.png,1,3,good\n"])
def test_another_file_with_the_tables_name_is_kept(tmp_path, content):
    (tmp_path / "predictions.csv").write_bytes(content)
    assert write_table(tmp_path, ["=a"], entries("x.png"), create=False) is None
    assert write_table(tmp_path, ["=a"], entries("x.png"), create=True).name == "predictions-2.csv"
    assert (tmp_path / "predictions.csv").read_bytes() == content
