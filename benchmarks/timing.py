"""Timing one side of one case, in a process of its own so that its peak memory is its own."""

import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from typing import NamedTuple

import torch

from benchmarks.cases import CASES
from dpcl_cli.allocator import tune_allocator
from dpcl_cli.config import Runtime
from dpcl_cli.engine.hardware.compute import Compute

SLOW_SECONDS = 15


class Timing(NamedTuple):
    seconds: float
    calls: int
    gigabytes: float
    """The peak above what was in use once the work had been set up."""


def gigabytes_of(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def time_side(name: str, fast: bool, runtime: Runtime, repeats: int) -> Timing:
    os.environ["THP_MEM_ALLOC_ENABLE"] = str(int(fast))  # torch reads it while the child imports this module
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, name, fast, runtime, repeats).result()


def _measure(name: str, fast: bool, runtime: Runtime, repeats: int) -> Timing:
    if fast:
        tune_allocator()
    compute = Compute.choose(runtime)
    on_cuda = compute.device.type == "cuda"
    torch.manual_seed(0)

    def peak() -> float:
        return torch.cuda.max_memory_allocated() / 1e9 if on_cuda else _resident("VmHWM")

    def timed() -> float:
        start = time.perf_counter()
        work()
        if on_cuda:
            torch.cuda.synchronize()
        return time.perf_counter() - start

    with tempfile.TemporaryDirectory() as tempfile.tempdir, redirect_stderr(StringIO()):
        work = CASES[name].fast(compute) if fast else CASES[name].plain(compute.device)
        before = torch.cuda.memory_allocated() / 1e9 if on_cuda else _resident("VmRSS")
        first = timed()
        # The first call warms caches, and is dropped unless it is so long that they cannot matter.
        times = [first] if first > SLOW_SECONDS else []
        times += [timed() for _ in range(repeats - len(times))]
    return Timing(statistics.median(times), len(times), peak() - before)


def _resident(field: str) -> float:
    """In GB. Where there is no /proc, only the peak is known."""
    try:
        lines = Path("/proc/self/status").read_text().splitlines()
    except FileNotFoundError:
        return gigabytes_of(resource.getrusage(resource.RUSAGE_SELF))
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e9
