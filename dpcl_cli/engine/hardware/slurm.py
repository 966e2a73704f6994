"""The tasks of one `srun` as one job: SLURM's variables, turned into those that torchrun would set."""

import os
import re

FIRST_PORT, PORTS = 20000, 10000  # below the range that the system hands out by itself


def adopt_srun() -> None:
    """Not in a batch script itself, in an interactive shell, or where a launcher or the user has set WORLD_SIZE."""
    given = os.environ
    if int(given.get("SLURM_STEP_NUM_TASKS", 1)) < 2 or given.keys() & {"WORLD_SIZE", "SLURM_PTY_PORT"}:
        return
    tasks_by_node = _expanded(given.get("SLURM_STEP_TASKS_PER_NODE") or given["SLURM_STEP_NUM_TASKS"])
    local_size = tasks_by_node[int(given.get("SLURM_NODEID", 0))]
    step = 10 * int(given.get("SLURM_JOB_ID", 0)) + int(given.get("SLURM_STEP_ID", 0))
    given.update(
        WORLD_SIZE=given["SLURM_STEP_NUM_TASKS"],
        RANK=given["SLURM_PROCID"],
        LOCAL_RANK=given["SLURM_LOCALID"],
        LOCAL_WORLD_SIZE=str(local_size),
        DPCL_SRUN="1",
    )
    given.setdefault("MASTER_ADDR", _first_host(given["SLURM_STEP_NODELIST"]) if tasks_by_node[1:] else "127.0.0.1")
    given.setdefault("MASTER_PORT", str(FIRST_PORT + step % PORTS))
    if cores := given.get("SLURM_CPUS_ON_NODE"):
        given.setdefault("SLURM_CPUS_PER_TASK", str(max(int(cores) // local_size, 1)))


def binds_gpus() -> bool:
    """Whether each task sees only its own GPU."""
    requests = (os.environ.get(name, "") for name in ("SLURM_TRES_PER_TASK", "SLURM_TRES_BIND"))
    is_bound = os.environ.keys() & {"SLURM_GPUS_PER_TASK", "SLURM_GPU_BIND"} or any("gpu" in each for each in requests)
    return "DPCL_SRUN" in os.environ and bool(is_bound)


def _expanded(counts: str) -> list[int]:
    """[4, 4, 2] from "4(x2),2"."""
    return [int(count) for count, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", counts) for _ in range(int(times or 1))]


def _first_host(hosts: str) -> str:
    """gpu07 from "gpu[07-09,12],fat1"."""
    return re.sub(r"\[(\d+)[^]]*]", r"\1", hosts).partition(",")[0]
