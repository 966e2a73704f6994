"""Two gloo processes on the loopback interface."""

import json
import os
import signal
import socket
import subprocess
import sys

import pytest
import torch

from dpcl_cli.config import Runtime
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.training.loop import collate
from dpcl_cli.method.losses import divergence
from dpcl_cli.method.prototypes import Prototypes
from tests.engine.builders import SEG, assert_identical, sample, seg_trainer
from tests.faults.processes import CONTEXT, Command, logged_steps, wait_for

BUS = 15


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def divergence_of(sums):
    return divergence(Prototypes(sums, torch.ones(len(sums))))


def train_as_rank(rank, port, folder):
    os.environ.update(RANK=str(rank), WORLD_SIZE="2", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    world = World.join(Runtime(device="cpu", precision="fp32"))
    trainer = seg_trainer(world, SEG.model_copy(update={"batch_size": 8, "accumulate": 2}))
    network = trainer.network
    network.prototypes.zero_()
    network.prototype_batches.zero_()
    for step in range(2):
        samples = [sample(8 * step + 4 * rank + index, fill=BUS if rank and not index else None) for index in range(4)]
        trainer.step(collate(samples, world.compute), step)
    sums = torch.rand(2, 3, 4, generator=torch.Generator().manual_seed(0))[rank].requires_grad_()
    divergence_of(world.sum(sums)).backward()
    state = {**dict(network.named_parameters()), "prototypes": network.prototypes, "batches": network.prototype_batches}
    torch.save((state, sums.grad), folder / f"{rank}.pt")


def test_ranks_end_with_equal_weights_and_prototypes_when_a_class_is_on_one_only(tmp_path):
    port = free_port()
    ranks = [CONTEXT.Process(target=train_as_rank, args=(rank, port, tmp_path), daemon=True) for rank in range(2)]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join(120)
    (first, gradient), (second, _) = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert_identical(first, second)
    assert first["batches"][BUS] == 2 and first["prototypes"][BUS].any()

    sums = torch.rand(2, 3, 4, generator=torch.Generator().manual_seed(0)).requires_grad_()
    divergence_of(sums.sum(0)).backward()
    torch.testing.assert_close(gradient / 2, sums.grad[0])  # DDP divides by the number of ranks


def test_torchrun_scores_an_odd_number_of_frames_as_one_process_does(trained):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2", "--master-addr", "127.0.0.1"]
    arguments = ["evaluate", "--tta", "c", "--set", "styles.clusters=3", "--json", "--run", str(trained.run)]
    command = [*torchrun, "--master-port", str(free_port()), "-m", "--", "dpcl_cli", *arguments]
    together = json.loads(subprocess.run(command, check=True, capture_output=True, timeout=120).stdout)
    centres = (trained.run / "styles/v2/centres.safetensors").read_bytes()
    for version in ("eval/v1", "styles/v2"):
        (trained.run / version).rename(trained.run / f"{version}-shared")
    alone = trained(*arguments[:-3])
    assert "up to date" not in trained.said
    assert together["targets"]["city"]["images"] == 5
    assert together["targets"] == alone["targets"]
    assert (trained.run / "styles/v2/centres.safetensors").read_bytes() == centres


def test_a_training_stopped_on_two_devices_resumes_on_one(trained):
    arguments = ("train-seg", "--steps", 25, "--set", "seg.batch_size=4", "--set", "runtime.log_every=1")
    arguments += ("--set", "seg={adapter_rank: 2, detail_width: 4, dice_weight: 1, contrast: {head: true}}")
    command, folder = Command(trained, *arguments, "--devices", 2), trained.run / "seg/v2"
    wait_for(lambda: logged_steps(folder) >= 2)
    command.send(signal.SIGTERM)
    status, output = command.finish()
    assert (status, output.count("Training seg/v2"), output.count("Stopped.")) == (143, 1, 1)
    stopped_at = logged_steps(folder)
    assert trained(*arguments)["version"] == "v2"
    assert f"Resuming from step {stopped_at}." in trained.said
    assert [json.loads(line)["step"] for line in (folder / "metrics.jsonl").read_text().splitlines()] == [*range(1, 26)]


def test_two_devices_share_the_recipes_batch(trained):
    assert Command(trained, "train-ssdp", "--steps", 5, "--devices", 2).finish()[0] == 0
    shared = trained("train-ssdp", "--steps", 5)["loss"]
    (trained.run / "ssdp/v2").rename(trained.run / "ssdp/shared")
    assert trained("train-ssdp", "--steps", 5)["loss"] == pytest.approx(shared, rel=1e-4)
