import json
import shutil
from types import SimpleNamespace

import pytest
import torch

from dpcl_cli.data.sampling.samples import ProjectorSamples, SegmenterSamples
from dpcl_cli.engine.inference.predictor import Predictor
from dpcl_cli.engine.training import step_cost
from dpcl_cli.engine.training.trainer import Trainer
from dpcl_cli.models import deeplab
from dpcl_cli.runs.run import Run
from dpcl_cli.settings.precedence import resolve
from dpcl_cli.stages.check import small_case
from dpcl_cli.stages.source import open_sources
from tests.conftest import TINY
from tests.faults.test_faults import exhaust_cuda_memory


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    monkeypatch.setattr(step_cost, "MAX_STEPS", 2)


def failures(dpcl, *options):
    result = dpcl.invoke("check", "--json", *options)
    assert result.exit_code == 2, result.output
    return {each["name"]: each["detail"] for each in json.loads(result.stdout)["checks"] if not each["ok"]}


def test_it_estimates_each_stage_by_its_slowest_part_and_writes_no_version(prepared, monkeypatch):
    now = [0]

    def takes(seconds, owner, name):
        def timed(*arguments):
            now[0] += seconds
            return original(*arguments)

        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, timed)

    monkeypatch.setattr(step_cost, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    takes(0.5, Trainer, "step")
    takes(1, ProjectorSamples, "__call__")
    takes(0.125, SegmenterSamples, "__call__")
    result = prepared("check", "--set", "ssdp.steps=900", "--set", "seg.steps=36000", "--set", "runtime.workers=0")
    figures = {
        stage: [found[name] for name in ("steps_per_second", "loader_samples_per_second", "hours")]
        for stage, found in result["stages"].items()
    }
    # With two samples to a step, the projector waits for its data and the segmenter does not.
    assert figures == {"ssdp": [2, 1, 0.5], "seg": [2, 8, 5]}
    assert result["ok"] and result["hours"] == 5.5
    assert [each["name"] for each in result["checks"] if "too few" in each["detail"]] == ["train-ssdp"]
    assert prepared("status")["versions"] == []


def test_a_finished_projector_is_not_counted(trained):
    assert list(trained("check")["stages"]) == ["seg"]


def test_it_runs_before_any_dataset_is_prepared(dpcl):
    result = dpcl.invoke("check", "--recipe", TINY, "--set", "seg.ssdp=none")
    assert result.exit_code == 0 and "generated images are used" in result.stdout
    assert not (dpcl.run / "data").exists()


def test_each_failure_is_listed_with_its_cure(prepared, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    monkeypatch.setattr(Trainer, "step", exhaust_cuda_memory)
    found = failures(prepared, "--weights", "absent.pth", "--set", "evaluate.targets=nowhere", "--set", "seg.ssdp=none")
    cures = {
        "data": "dpcl prepare",
        "weights": "--weights FILE",
        "free space": "Free some",
        "train-seg": "seg.crop.size",
    }
    assert list(found) == list(cures)
    assert all(cure in found[name] for name, cure in cures.items())


def test_a_device_that_computes_wrongly_fails(prepared, monkeypatch):
    forward = deeplab.DeepLabV3Plus.forward

    def faulty(*arguments):
        output = forward(*arguments)
        return output._replace(logits=3 * output.logits) if output.logits.dtype == torch.bfloat16 else output

    monkeypatch.setattr(deeplab.DeepLabV3Plus, "forward", faulty)
    found = failures(prepared, "--precision", "bf16", "--set", "seg.ssdp=none")
    assert "segmenter's loss is" in found["a small case"] and "--precision fp32" in found["a small case"]


def test_an_adaptation_that_overflows_fails(prepared, monkeypatch):
    gradients = Predictor._gradients
    monkeypatch.setattr(
        Predictor,
        "_gradients",
        lambda own, *rest: [each * (own.compute.precision == "fp32") for each in gradients(own, *rest)],
    )
    assert (
        "step's size is 100% off" in failures(prepared, "--precision", "bf16", "--set", "seg.ssdp=none")["a small case"]
    )


def test_a_missing_device_ends_the_checks(prepared):
    assert list(failures(prepared, "--device", "cuda:63")) == ["device"]


def test_a_deep_untrained_network_passes_in_sound_mixed_precision(prepared):
    deep = {"seg.backbone": "resnet50", "runtime.precision": "bf16"}
    context = resolve(Run(prepared.run), overrides=deep)
    assert "confidence" in small_case.compare(context, open_sources(context))
