"""How many cores this process may use, and how its threads wait for each other."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
SPINS = 10_000  # a few tenths of a millisecond, which bridges most gaps between two operations


def available_cores() -> int:
    """The least of the affinity mask, SLURM's grant and the control groups' quotas."""
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return max(min([_visible_cores(), *([int(granted)] if granted.isdecimal() else []), *_quotas()]), 1)


def own_cores() -> int:
    """This process's share of them. SLURM's grant is for each task already."""
    sharers = 1 if "DPCL_SRUN" in os.environ else int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return max(available_cores() // sharers, 1)


def tune_threads() -> None:
    """Call it before torch and OpenCV are imported. The user's own variables win."""
    # By default, an OpenMP thread spins for milliseconds, on the very core that the thread it waits for needs.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", str(SPINS))
    if (cores := own_cores()) < _visible_cores():
        for name in ("OMP_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
            os.environ.setdefault(name, str(cores))


def _visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _quotas() -> Iterator[int]:
    """Of this process's groups and of those above them, in either version of the interface."""
    for line in OWN_CGROUPS.read_text().splitlines() if OWN_CGROUPS.is_file() else ():
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        for group in (own := Path(path.lstrip("/")), *own.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                text = " ".join((CGROUPS / controllers / group / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield math.ceil(quota / period)
