"""run.tar.xz was written by `--recipe auto` at commit a9f5b6e (less its pictures, and with a relative data root).

auto.yaml has a budget and a finished model; the training of auto-2.yaml was stopped at step 3 of 6. predicted.png is
what that commit made of photo.png.
"""

import json
import tarfile
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image

import dpcl_cli

FLOAT32 = ("--precision", "fp32")


@pytest.fixture
def pinned(dpcl, tmp_path):
    with tarfile.open(Path(__file__).with_name("run.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return dpcl


def record(run, name):
    return json.loads((run / name).read_text())


def test_the_command_that_planned_it_finds_everything_up_to_date(pinned):
    first, plans = record(pinned.run, "seg/v1/stage.json"), record(pinned.run, "run.json")["plans"]
    assert pinned(*first["command"][1:])["versions"] == dict.fromkeys(("ssdp", "styles", "seg", "eval"), "v1")
    assert "Planning" not in pinned.said and pinned.said.count("is up to date") == 2
    assert record(pinned.run, "run.json") == {"format_version": 1, "recipe": first["recipe"], "plans": plans}


def test_its_unfinished_training_resumes_under_the_remembered_plan(pinned):
    result = pinned("train-seg", *FLOAT32)
    assert "Resuming from step 3" in pinned.said
    assert (result["version"], result["steps"]) == ("v2", 6)
    # OpenCV 4 resamples the crops a little differently.
    assert result["loss"] == pytest.approx(5.27175 if cv2.__version__.startswith("4.") else 5.29170, abs=2e-3)


def test_its_model_predicts_what_it_did_though_another_plan_is_in_force(pinned):
    model = dpcl_cli.open_run(pinned.run).model(settings={"runtime.precision": "fp32"})
    then = np.asarray(Image.open("predicted.png"))
    assert len(np.unique(then)) > 10
    assert (model.segment(Image.open("photo.png")) == then).mean() > 0.999
