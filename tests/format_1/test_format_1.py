"""run.tar.xz was written by release 0.1.0 (its pictures then shrunk), and must open in every later one."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def pinned(dpcl, tmp_path):
    with tarfile.open(Path(__file__).with_name("run.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return dpcl


def test_its_versions_are_listed_reported_and_reused(pinned):
    assert json.loads((pinned.run / "run.json").read_text())["format_version"] == 1
    states = [(entry["stage"], entry["state"]) for entry in pinned("status")["versions"]]
    assert states.pop(1) == ("ssdp", "unfinished")
    assert states == [(stage, "finished") for stage in ("ssdp", "styles", "seg", "eval", "tta")]
    for command in (["train-ssdp"], ["cluster-styles"], ["evaluate"], ["tta", "--targets", "town", "--mode", "c"]):
        assert pinned(*command)["version"] == "v1"
        assert "up to date" in pinned.said
    assert "small.yaml" in Path(pinned("report")["path"]).read_text()


def test_its_model_predicts_what_it_did(pinned):
    then, now = (pinned("evaluate", *options) for options in ((), ("--limit", 99)))
    assert (then["version"], now["version"]) == ("v1", "v2")
    then, now = (np.array(results["targets"]["town"]["confusion"]) for results in (then, now))
    assert then.any(0).sum() > 3
    assert np.abs(now - then).sum() < 0.005 * then.sum()


def test_its_unfinished_training_resumes(pinned):
    result = pinned("train-ssdp", "--steps", 4)
    assert "Resuming from step 2" in pinned.said
    assert result["loss"] == pytest.approx(0.58722, abs=2e-3)
