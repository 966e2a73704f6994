import os
import random
import shutil
import signal
import threading
from functools import partial
from pathlib import Path

import pytest

from dpcl_cli.engine.inference.scoring import Target
from dpcl_cli.engine.training.trainer import Trainer
from tests.conftest import Dpcl
from tests.faults.processes import Command, logged_steps, wait_for

TRAINING = ("--steps", 14, "--set", "seg.contrast.warmup_steps=5", "--set", "runtime.log_every=1")


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def kill_during_step(number, delay):
    original = Trainer.step

    def step(self, batch, index):
        if index + 1 == number:
            threading.Timer(delay, die).start()
        return original(self, batch, index)

    Trainer.step = step


def kill_while_writing(name):
    original = Path.replace

    def replace(partial_file, target):
        if target.name == name:
            os.truncate(partial_file, 1000)
            die()
        return original(partial_file, target)

    Path.replace = replace


def results_of(folder):
    return [Path(folder, name).read_bytes() for name in ("weights.safetensors", "metrics.jsonl")]


@pytest.mark.parametrize("stage", ["ssdp", "seg"])
def test_a_training_killed_again_and_again_ends_bit_identical(trained, tmp_path, stage):
    undisturbed = Dpcl(shutil.copytree(trained.run, tmp_path / "undisturbed"))
    expected = results_of(undisturbed(f"train-{stage}", *TRAINING)["path"])
    rng = random.Random(0)
    kills = [
        partial(kill_during_step, 1, rng.uniform(0, 0.003)),
        partial(kill_during_step, 6, rng.uniform(0, 0.003)),  # the first after warm-up
        partial(kill_while_writing, "step-000000010.pt"),
        partial(kill_during_step, 12, rng.uniform(0, 0.003)),
        partial(kill_while_writing, "weights.safetensors"),
    ]
    for workers, kill in enumerate(kills):
        options = ("--set", "runtime.checkpoint_every=2", "--set", f"runtime.workers={workers}")
        assert Command(trained, f"train-{stage}", *TRAINING, *options, before=kill).finish()[0] == -signal.SIGKILL
    result = trained(f"train-{stage}", *TRAINING)
    assert "Resuming from step 14" in trained.said
    assert results_of(result["path"]) == expected
    assert not [*trained.run.rglob("*.partial"), *trained.run.rglob("checkpoint")]


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_saves_and_exits_and_meanwhile_only_that_version_is_locked(trained, number, status):
    arguments, folder = ("train-ssdp", "--steps", 10**6, "--set", "runtime.log_every=1"), trained.run / "ssdp/v2"
    command = Command(trained, *arguments)
    wait_for(lambda: logged_steps(folder) >= 3)
    assert "Another command is writing" in trained.refuses(*arguments)
    assert trained("status")["versions"][1]["state"] == "running"
    assert trained("train-ssdp", "--steps", 1)["version"] == "v3"
    command.send(number)
    exit_status, output = command.finish()
    assert exit_status == status
    assert f"step {logged_steps(folder)} is saved" in output and "Traceback" not in output
    stopped = trained("status")["versions"][1]
    assert (stopped["state"], stopped["result"]) == ("unfinished", {"saved_step": logged_steps(folder)})


def test_checkpoints_come_by_time_too(trained):
    command = Command(trained, "train-ssdp", "--steps", 10**6, "--set", "runtime.checkpoint_minutes=0.001")
    wait_for(lambda: list(trained.run.glob("ssdp/v2/checkpoint/step-*.pt")))
    command.send(signal.SIGKILL)
    command.finish()
    state = trained("status")
    assert state["versions"][1]["result"]["saved_step"] < 2000
    assert state["next"] == "dpcl train-ssdp --steps 1000000 --set runtime.checkpoint_minutes=0.001"


def test_the_loss_scaler_resumes_too(trained, tmp_path):
    options = ("train-ssdp", "--steps", 6, "--precision", "fp16", "--set", "runtime.checkpoint_every=1")
    expected = results_of(Dpcl(shutil.copytree(trained.run, tmp_path / "undisturbed"))(*options)["path"])
    Command(trained, *options, before=partial(kill_while_writing, "step-000000005.pt")).finish()
    assert results_of(trained(*options)["path"]) == expected


def test_evaluate_continues_where_it_stopped(trained, tmp_path, monkeypatch):
    options = ("evaluate", "--tta", "c", "--set", "runtime.workers=0")
    expected = Dpcl(shutil.copytree(trained.run, tmp_path / "undisturbed"))(*options)
    original, read = Target.read, []

    def read_until_the_fourth(target, frame):
        read.append(frame)
        if len(read) == 4:
            raise KeyboardInterrupt
        return original(target, frame)

    monkeypatch.setattr(Target, "read", read_until_the_fourth)
    assert trained.invoke(*options).exit_code == 130
    assert trained(*options)["targets"] == expected["targets"]
    assert len(read) == 6
