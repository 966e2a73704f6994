"""Clusters, containers and GPUs that are not here, by what they would report."""

import os

import pytest
import torch

from dpcl_cli import cores
from dpcl_cli.config import Runtime
from dpcl_cli.engine.hardware import gpus
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.hardware.slurm import adopt_srun
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say_once
from tests.data.exports import text

SRUN = {
    "SLURM_STEP_NUM_TASKS": "10",
    "SLURM_STEP_TASKS_PER_NODE": "4(x2),2",
    "SLURM_STEP_NODELIST": "rack[2-3]-gpu[07-09,12],fat1",
    "SLURM_NODEID": "2",
    "SLURM_PROCID": "9",
    "SLURM_LOCALID": "1",
    "SLURM_JOB_ID": "123456",
    "SLURM_STEP_ID": "1",
    "SLURM_CPUS_ON_NODE": "12",
}


@pytest.fixture
def environment(monkeypatch, tmp_path):
    """Of a machine with 64 cores."""
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(cores, "CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "OWN_CGROUPS", tmp_path / "own")
    return os.environ


@pytest.mark.parametrize(
    ("files", "variables", "threads"),
    [
        ({"own": "0::/a/b", "a/b/cpu.max": "max 100000"}, {}, None),
        ({"own": "0::/a/b", "a/b/cpu.max": "800000 100000", "a/cpu.max": "250000 100000"}, {}, "3"),
        (
            {"own": "3:cpu,cpuacct:/x", "cpu,cpuacct/cpu.cfs_quota_us": "200", "cpu,cpuacct/cpu.cfs_period_us": "100"},
            {},
            "2",
        ),
        ({"own": "3:cpu:/", "cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, {}, None),
        ({}, {"SLURM_CPUS_PER_TASK": "8", "LOCAL_WORLD_SIZE": "2"}, "4"),
        ({}, {"SLURM_CPUS_PER_TASK": "8", "OMP_NUM_THREADS": "5"}, "5"),
        ({}, SRUN, "6"),
    ],
)
def test_threads_follow_the_tightest_limit(environment, tmp_path, files, variables, threads):
    for name, content in files.items():
        text(tmp_path / name, content)
    environment.update(variables)
    adopt_srun()
    cores.tune_threads()
    assert environment.get("OMP_NUM_THREADS") == threads
    assert int(environment["GOMP_SPINCOUNT"]) < 300_000  # libgomp's default


def test_srun_is_read_as_torchrun_would_say_it(environment):
    environment.update(SRUN)
    adopt_srun()
    names = ("WORLD_SIZE", "RANK", "LOCAL_RANK", "LOCAL_WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
    assert [environment[name] for name in names] == ["10", "9", "1", "2", "rack2-gpu07", "24561"]


@pytest.mark.parametrize(
    "variables", [{"SLURM_NTASKS": "4"}, SRUN | {"SLURM_PTY_PORT": "1"}, SRUN | {"WORLD_SIZE": "1"}]
)
def test_a_batch_script_a_shell_and_a_lone_job_are_left_alone(environment, variables):
    environment.update(variables)
    before = dict(environment)
    adopt_srun()
    assert environment == before


@pytest.fixture
def gpu(environment, monkeypatch):
    """Stands in for one GPU, under PyPI's torch."""

    def install(capability=(8, 0), driver="580.65.06", cuda="13.0", built="sm_75 sm_80 sm_86 sm_90 sm_100 sm_120"):
        def init():
            raise RuntimeError("CUDA unknown error")

        is_usable = cuda and int(driver[:3]) >= {"13.0": 580, "12.6": 525}[cuda]
        answers = {"is_available": is_usable, "device_count": int(bool(cuda)), "get_arch_list": built.split()}
        for name, answer in (answers | {"get_device_capability": capability, "set_device": None}).items():
            monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
        monkeypatch.setattr(torch.cuda, "init", init)
        monkeypatch.setattr(torch.version, "cuda", cuda)
        monkeypatch.setattr(gpus, "driver_version", lambda: driver)
        say_once.cache_clear()

    return install


@pytest.mark.parametrize(
    ("machine", "message"),
    [
        ({"capability": (7, 0)}, "sm_70.*built for sm_75 to sm_120.*torch 2.14 .*cu126"),
        ({"capability": (12, 0), "cuda": "12.6", "built": "sm_70 sm_90"}, "sm_120.*cu130"),
        ({"driver": "535.104"}, "driver 535.104 is too old.*torch 2.14 .*cu126"),
        ({"driver": "470.82"}, "too old.*updated to 580"),
        ({"cuda": None}, "built without CUDA.*cu130"),
    ],
)
def test_an_unusable_gpu_is_refused_with_the_build_to_install(gpu, machine, message):
    gpu(**machine)
    with pytest.raises(DpclError, match=message):
        Compute.choose(Runtime(device="cuda"))


@pytest.mark.parametrize("machine", [{"capability": (8, 9)}, {"capability": (13, 0), "built": "sm_90 compute_90"}])
def test_a_gpu_that_older_code_serves_is_used(gpu, machine):
    gpu(**machine)
    assert str(Compute.choose(Runtime())) == "cuda:0, bfloat16"


def test_auto_says_why_it_takes_the_cpu_unless_the_gpus_are_hidden(gpu, environment, capsys):
    for hidden in ({}, {"CUDA_VISIBLE_DEVICES": ""}):
        gpu(driver="535.104")
        environment.update(hidden)
        assert Compute.choose(Runtime()).device.type == "cpu"
        assert ("cu126" in capsys.readouterr().err) != bool(hidden)


def test_a_task_that_sees_only_its_own_gpu_takes_it(gpu, environment):
    gpu()
    environment.update(SRUN, SLURM_GPUS_PER_TASK="1")
    adopt_srun()
    assert Compute.choose(Runtime(), local_rank=1, local_size=2).device == torch.device("cuda", 0)


@pytest.mark.parametrize(
    ("capability", "precision", "offered"),
    [((8, 0), "fp32", "bf16"), ((8, 0), "auto", None), ((7, 5), "fp32", "fp16"), ((6, 0), "auto", None)],
)
def test_only_a_precision_that_would_help_is_offered(gpu, capability, precision, offered):
    gpu(capability, built="sm_60 sm_75 sm_80")
    assert Compute.choose(Runtime(precision=precision)).leaner_precision == offered
