"""Jobs under srun, peers that die, locks without flock, and a slow loader."""

import errno
import fcntl
import json
import os
import signal
import tarfile
import time
from functools import partial

import pytest
import torch.distributed as dist

from dpcl_cli.data.sampling.samples import ProjectorSamples
from dpcl_cli.engine.hardware import peers
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.training import loop, step_timer
from dpcl_cli.engine.training.trainer import Trainer
from dpcl_cli.errors import DpclError
from dpcl_cli.runs import locks
from dpcl_cli.runs.run import Run
from tests.faults.processes import CONTEXT, Command, logged_steps, wait_for
from tests.faults.test_distributed import free_port
from tests.faults.test_faults import TRAIN, after_step, failing


def as_task(rank, port, behaviour=None, **variables):
    """With a process group that, like NCCL's, cannot be taken down alone."""
    tasks = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": str(rank), "SLURM_LOCALID": str(rank)}
    os.environ.update(tasks, MASTER_PORT=str(port), GLOO_SOCKET_IFNAME="lo")
    os.environ.update(variables)
    dist.destroy_process_group = lambda *_: time.sleep(600)
    peers.LINGER_SECONDS = 1
    if behaviour:
        Trainer.step = behaviour


def srun(dpcl, *arguments, behaviours=(None, None), **variables):
    port = free_port()
    return [
        Command(dpcl, *arguments, before=partial(as_task, rank, port, behaviours[rank], **variables)) for rank in (0, 1)
    ]


def crash(*_):
    raise ZeroDivisionError


def interrupt(*_):
    raise KeyboardInterrupt


def wait_as_in_nccl(*_):
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    time.sleep(600)


def test_the_tasks_of_srun_train_together_and_sigusr1_saves(prepared):
    tasks = srun(
        prepared,
        "train-seg",
        "--ssdp",
        "none",
        "--steps",
        999,
        "--set",
        "seg.batch_size=4",
        "--set",
        "runtime.log_every=1",
    )
    wait_for(lambda: logged_steps(prepared.run / "seg/v1") >= 2)
    tasks[1].send(signal.SIGUSR1)
    (status, output), (other_status, other_output) = (task.finish() for task in tasks)
    other_lines = [line for line in other_output.splitlines() if not line.startswith("[Gloo]")]  # of torch 2.9
    assert (status, other_status, other_lines) == (128 + signal.SIGUSR1, status, [])
    assert "on 2 × cpu" in output and "is saved" in output and "Warning" not in output


@pytest.mark.parametrize(("fault", "status"), [(crash, 1), (interrupt, 130)])
@pytest.mark.parametrize("rank", [0, 1])
def test_when_one_process_ends_no_other_is_left_waiting(prepared, fault, status, rank):
    tasks = srun(prepared, "train-ssdp", behaviours=(fault, wait_as_in_nccl)[:: -1 if rank else 1])
    assert tasks[rank].finish()[0] == status
    left, output = tasks[1 - rank].finish()
    assert left == 1 and "Another process of this job has ended" in output


def with_a_fault_in_one(port, fault):
    as_task(1, port)
    fault()


def lose_the_interface():
    os.environ["GLOO_SOCKET_IFNAME"] = "absent0"


def lose_the_gpu():
    def refuse(*_):
        raise DpclError("GPU 1 is too old.")

    Compute.choose = refuse


def lose_the_checkpoints():
    loop.load_checkpoint = failing(errno.ESTALE)


def impatient_task(port):
    as_task(0, port)
    peers.CONNECTING_SECONDS = 3


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lose_the_interface, "Set GLOO_SOCKET_IFNAME"),
        (lose_the_gpu, "GPU 1 is too old"),
        (lose_the_checkpoints, "Stale"),
    ],
)
def test_a_fault_of_the_second_process_alone_is_told_and_ends_both(prepared, fault, message):
    port = free_port()
    starts = partial(impatient_task, port), partial(with_a_fault_in_one, port, fault)
    (first, told), (second, also_told) = (
        task.finish() for task in [Command(prepared, "train-ssdp", before=each) for each in starts]
    )
    assert first in (1, 2) and second == 2
    assert message in told + also_told and "Traceback" not in told + also_told


def test_check_tries_the_connections_and_the_batch(prepared):
    first, second = srun(prepared, "check", "--json", "--set", "ssdp.batch_size=3", "--set", "seg.batch_size=4")
    (status, output), (other_status, _) = first.finish(), second.finish()
    checks = {each["name"]: each for each in json.loads(output[output.index("{") : output.rindex("}") + 1])["checks"]}
    assert (status, other_status) == (2, 2)
    assert [name for name in checks if not checks[name]["ok"]] == ["train-ssdp"]
    assert checks["processes"]["detail"].startswith("2 processes on 1 machine")


def without_flock(patch):
    patch.setattr(fcntl, "flock", failing(errno.ENOSYS))
    patch.setattr(locks, "LEASE_SECONDS", 0.6)


def hold_on_another_node(run):
    patch = pytest.MonkeyPatch()
    without_flock(patch)
    patch.setattr("socket.gethostname", lambda: "another-node")
    with run.lock("seg/v1"):
        time.sleep(600)


def test_without_flock_a_lock_lasts_as_long_as_its_holder(tmp_path, monkeypatch):
    without_flock(monkeypatch)
    holder = CONTEXT.Process(target=hold_on_another_node, args=(run := Run(tmp_path),), daemon=True)
    holder.start()
    wait_for(lambda: run.is_locked("seg/v1"))
    with pytest.raises(DpclError, match=r"holds .*seg-v1\.lease"), run.lock("seg/v1"):
        pass
    holder.kill()
    holder.join()
    assert "another-node" in run.lock_of("seg/v1").lease_file.read_text()
    with run.lock("seg/v1"):
        assert run.is_locked("seg/v1")
    assert not run.is_locked("seg/v1")


@pytest.mark.parametrize("delay", [0, 0.1])
def test_waiting_for_data_is_logged_and_told_once(prepared, monkeypatch, delay):
    load, step = ProjectorSamples.__call__, Trainer.step
    monkeypatch.setattr(ProjectorSamples, "__call__", lambda *arguments: time.sleep(delay) or load(*arguments))
    monkeypatch.setattr(Trainer, "step", lambda *arguments: time.sleep(0.1) or step(*arguments))
    monkeypatch.setattr(step_timer, "JUDGED_AFTER_SECONDS", 0.3)
    prepared("train-ssdp", "--steps", 6, "--set", "runtime={log_every: 2, workers: 0}")
    rows = [json.loads(line) for line in (prepared.run / "ssdp/v1/speed.jsonl").read_text().splitlines()]
    assert [row["step"] for row in rows] == [2, 4, 6]
    assert 0 < rows[-1]["samples_per_second"] < 2 / (0.1 + 2 * delay)
    assert (rows[-1]["data_wait"] > 0.25) == bool(delay) == prepared.said.count("--set runtime.workers=")


def test_a_cudnn_failure_is_not_called_a_lack_of_memory(prepared):
    def fail(*_):
        raise RuntimeError("FIND was unable to find an engine to execute this computation")

    with after_step(3, fail):
        message = prepared.refuses(*TRAIN)
    assert message.startswith("Error: cuDNN failed in training (FIND was unable")
    assert "LD_LIBRARY_PATH" in message and "step 2 is saved" in message


def test_the_old_tar_of_resnet50_leads_to_the_new_file(prepared, tmp_path):
    with tarfile.open(tmp_path / "resnet50-19c8e357.pth", "w", format=tarfile.PAX_FORMAT) as archive:
        archive.addfile(tarfile.TarInfo("sys_info"))
    assert "resnet50-0676ba61.pth" in prepared.refuses("train-seg", "--weights", archive.name)
