"""Each fault gets a clear message, and leaves the last good state to go on from."""

import errno
import json
import os
import re
import shutil
import signal
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch

from dpcl_cli.engine.inference.predictor import Predictor
from dpcl_cli.engine.training.trainer import Trainer
from tests.conftest import Dpcl

TRAIN = ("train-ssdp", "--steps", 8, "--set", "runtime.checkpoint_every=2", "--set", "runtime.workers=0")


@contextmanager
def after_step(number, fault):
    """Calls `fault(trainer, patch)` once that many steps are done."""
    original = Trainer.step

    def step(self, batch, index):
        terms = original(self, batch, index)
        if index + 1 == number:
            fault(self, patch)
        return terms

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Trainer, "step", step)
        yield


def failing(code):
    def fail(*arguments, **options):
        raise OSError(code, os.strerror(code))

    return fail


def exhaust_cpu_memory(*arguments):
    torch.empty(2**60, dtype=torch.uint8)


def exhaust_cuda_memory(*arguments):
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")


@pytest.fixture
def resumes_from(prepared, tmp_path):
    """Asserts that the training now goes on from a step, to the weights of an undisturbed one."""
    expected = Path(Dpcl(shutil.copytree(prepared.run, tmp_path / "undisturbed"))(*TRAIN)["weights"]).read_bytes()

    def check(step):
        result = prepared(*TRAIN)
        assert f"Resuming from step {step}." in prepared.said
        assert (result["version"], Path(result["weights"]).read_bytes()) == ("v1", expected)

    return check


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda _, patch: patch.setattr(os, "fsync", failing(errno.ENOSPC)), "disk is full"),
        (lambda _, patch: patch.setattr(Path, "open", failing(errno.EROFS)), "read-only"),
        (lambda trainer, _: next(trainer.network.parameters()).data.fill_(torch.nan), "loss is not finite at step 6"),
        (exhaust_cpu_memory, "--set ssdp.accumulate=2"),
        (exhaust_cuda_memory, "--set ssdp.accumulate=2"),
    ],
    ids=["full disk", "read-only", "non-finite loss", "CPU memory", "CUDA memory"],
)
def test_a_fault_in_training(prepared, resumes_from, fault, message):
    with after_step(5, fault):
        assert message in prepared.refuses(*TRAIN)
    resumes_from(4)


def test_weights_that_are_not_finite_are_never_saved(prepared, resumes_from):
    with after_step(6, lambda trainer, _: next(trainer.network.parameters()).data.fill_(torch.inf)):
        assert "weight is not finite at step 6. The checkpoint of step 4 is saved" in prepared.refuses(*TRAIN)
    resumes_from(4)


def test_accumulation_after_running_out_of_memory_resumes_the_same_version(prepared):
    with after_step(5, exhaust_cuda_memory):
        prepared.refuses(*TRAIN)
    assert prepared(*TRAIN, "--set", "ssdp.accumulate=2")["version"] == "v1"
    assert "Resuming from step 4" in prepared.said


def test_running_out_of_memory_in_prediction(trained, monkeypatch):
    monkeypatch.setattr(Predictor, "probabilities", exhaust_cpu_memory)
    assert "predict.max_pixels" in trained.refuses("evaluate")


def test_a_data_file_that_vanishes(prepared, resumes_from, tmp_path):
    folder, away = tmp_path / "town/images/train", tmp_path / "away"
    with after_step(3, lambda *_: folder.rename(away)):
        message = prepared.refuses(*TRAIN)
    assert str(folder) in message and "step 3 is saved" in message
    away.rename(folder)
    resumes_from(3)


@pytest.mark.parametrize("damage", ["cut", "empty", "one flipped bit"])
def test_a_damaged_checkpoint(prepared, resumes_from, damage):
    with after_step(7, exhaust_cuda_memory):
        prepared.refuses(*TRAIN)
    newest = prepared.run / "ssdp/v1/checkpoint/step-000000006.pt"
    content = bytearray(newest.read_bytes())
    tensor = torch.load(newest)["network"]["projector.encoder.0.bias"]
    content[content.index(tensor.numpy().tobytes())] ^= 1
    newest.write_bytes({"cut": content[:2000], "empty": b""}.get(damage, content))
    resumes_from(4)
    assert "step-000000006.pt is damaged" in prepared.said


@pytest.mark.parametrize("record", [None, "", '{"state": "fini', "[]"])
def test_a_half_written_version_is_named_and_left_alone(trained, record):
    folder = trained.run / "ssdp/v2"
    folder.mkdir()
    if record is not None:
        (folder / "stage.json").write_text(record)
    assert trained("status")["versions"][1]["state"] == "damaged"
    assert "damaged" in trained.refuses("train-seg", "--ssdp", "v2")
    assert trained("train-ssdp", "--steps", 1)["version"] == "v3"
    assert "v2 is half-written" in trained.said


def test_damaged_weights_are_refused_and_the_command_makes_them_again(trained):
    weights = trained.run / "seg/v1/weights.safetensors"
    original = weights.read_bytes()
    weights.write_bytes(original[:-1] + bytes([original[-1] ^ 1]))
    assert "missing or damaged" in trained.refuses("evaluate")
    assert Path(trained("train-seg")["weights"]).read_bytes() == original


def test_a_read_only_run_can_be_read(trained, trained_original, monkeypatch):
    expected, original = trained("evaluate"), os.open

    def open_without_writing(path, flags, *rest, **options):
        if flags & (os.O_WRONLY | os.O_RDWR) and Path(path).is_relative_to(trained.run):
            failing(errno.EROFS)()
        return original(path, flags, *rest, **options)

    monkeypatch.setattr(os, "open", open_without_writing)
    assert trained("evaluate") == expected
    assert trained("predict", trained_original.parent / "city/images")["images"]
    assert "read-only" in trained.refuses("train-seg", "--steps", 1)


@pytest.mark.parametrize("command", ["status", "train-seg", "report"])
def test_a_run_from_a_newer_release_is_refused(trained, command):
    (trained.run / "run.json").write_text(json.dumps({"format_version": 2}))
    assert "format version 2" in trained.refuses(command)


def test_a_projector_that_is_made_again_serves_its_segmenter(trained):
    (trained.run / "ssdp/v1/weights.safetensors").write_bytes(b"")
    assert "repeat the command that made ssdp/v1" in trained.refuses("evaluate")
    assert trained("train-ssdp")["version"] == "v2"
    assert trained("evaluate")["seg"] == "v1"


@pytest.mark.parametrize(("command", "options"), [("train-seg", ()), ("run", ("--precision", "bf16"))])
def test_a_segmenter_resumes_on_its_own_projector(prepared, command, options):
    prepared("train-ssdp")
    with after_step(3, exhaust_cuda_memory):
        prepared.refuses(command, "--set", "runtime.checkpoint_every=1")
    prepared("train-ssdp", "--steps", 1)
    prepared(command, *options)
    assert "Training seg/v1" in prepared.said and "Resuming from step 2" in prepared.said


def test_a_fault_in_validation_costs_no_step(trained, monkeypatch):
    expected = trained("train-seg")
    shutil.rmtree(trained.run / "seg")
    with monkeypatch.context() as patch:
        patch.setattr(Predictor, "probabilities", exhaust_cuda_memory)
        assert re.search(r"in validation \(CUDA out.*step 4 is saved", trained.refuses("train-seg"))
    assert trained("train-seg") == expected


def test_a_signal_in_the_last_step_is_not_lost(prepared):
    with after_step(3, lambda *_: signal.raise_signal(signal.SIGTERM)):
        assert prepared.invoke("train-seg").exit_code == 143
    assert not (prepared.run / "seg").exists()
