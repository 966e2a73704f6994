"""Timing a case. Each side has a process of its own, for its peak memory. They take turns, so that drift cancels."""

import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, redirect_stderr
from io import StringIO
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import torch

from benchmarks.cases import CASES
from dpcl_cli.allocator import tune_allocator
from dpcl_cli.config import Runtime
from dpcl_cli.engine.hardware.compute import Compute

SHORT_SECONDS, COLD_SECONDS, CASE_SECONDS = 15, 40, 40


class Comparison(NamedTuple):
    plain: float
    fast: float
    ratio: float
    """The median of the turns' own."""
    turns: int
    gigabytes: list[float]
    """Each side's peak above what was in use once its work had been set up."""


def gigabytes_of(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def time_case(name: str, runtime: Runtime, repeats: int) -> Comparison:
    """A case whose turn is short gets all `repeats`. Of a longer one, as many are taken as fit in CASE_SECONDS."""
    with ExitStack() as stack:
        sides = []
        for is_fast in (False, True):
            is_tuned = is_fast or CASES[name].is_plain_tuned
            # torch reads it while the child imports this module.
            os.environ["THP_MEM_ALLOC_ENABLE"] = "1" if is_tuned else "0"
            sides.append(stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))))
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            sides[-1].submit(_set_up, name, is_fast, is_tuned, runtime, folder).result()

        def turn() -> list[float]:
            return [side.submit(_call).result() for side in sides]

        # The first turn warms caches and compiles. It is dropped, unless both sides are too long for that to matter.
        turns = [first] if sum(first := turn()) > COLD_SECONDS and min(first) > 1 and "compile" not in name else []
        while len(turns) < repeats and (
            not turns or sum(turns[-1]) < SHORT_SECONDS or sum(map(sum, turns)) < CASE_SECONDS
        ):
            turns.append(turn())
        peaks = [side.submit(_peak).result() for side in sides]
    plain, fast = map(statistics.median, zip(*turns, strict=True))
    return Comparison(plain, fast, statistics.median(one / other for one, other in turns), len(turns), peaks)


_side = SimpleNamespace()  # of a child process


def _set_up(name: str, is_fast: bool, is_tuned: bool, runtime: Runtime, folder: str) -> None:
    if is_tuned:
        tune_allocator()
    compute, tempfile.tempdir = Compute.choose(runtime), folder
    torch.manual_seed(0)
    with redirect_stderr(StringIO()):
        _side.work = CASES[name].fast(compute) if is_fast else CASES[name].plain(compute.device)
    _side.on_cuda = compute.device.type == "cuda"
    _side.before = torch.cuda.memory_allocated() / 1e9 if _side.on_cuda else _resident("VmRSS")


def _call() -> float:
    start = time.perf_counter()
    _side.work()
    if _side.on_cuda:
        torch.cuda.synchronize()
    seconds = time.perf_counter() - start
    time.sleep(0.05)  # until this side's threads have stopped spinning
    return seconds


def _peak() -> float:
    return (torch.cuda.max_memory_allocated() / 1e9 if _side.on_cuda else _resident("VmHWM")) - _side.before


def _resident(field: str) -> float:
    """In GB. Where there is no /proc, only the peak is known."""
    try:
        lines = Path("/proc/self/status").read_text().splitlines()
    except FileNotFoundError:
        return gigabytes_of(resource.getrusage(resource.RUSAGE_SELF))
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e9
