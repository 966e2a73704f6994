"""How fast a training goes, and whether it waits for its data."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from dpcl_cli.cores import own_cores
from dpcl_cli.engine.training.metrics_log import Row

STARVED_SHARE = 0.25
JUDGED_AFTER_SECONDS = 5


class Pace:
    """Times stretches of steps. Each must end where the host has waited for the device."""

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self.stretches, self.seconds, self.waited = 0, 0.0, 0.0
        self.has_advised = False
        self.restart()

    def restart(self) -> None:
        self._began, self._waiting = time.perf_counter(), 0.0

    @contextmanager
    def waiting(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._waiting += time.perf_counter() - began

    def measure(self, samples: int) -> Row:
        seconds, waited = time.perf_counter() - self._began, self._waiting
        if self.stretches:  # the first fills the queue, and tunes the kernels
            self.seconds, self.waited = self.seconds + seconds, self.waited + waited
        self.stretches += 1
        self.restart()
        return {"samples_per_second": samples / seconds, "data_wait": waited / seconds}

    def advice(self) -> str | None:
        """Given once at most."""
        if self.has_advised or self.seconds < JUDGED_AFTER_SECONDS or self.waited < STARVED_SHARE * self.seconds:
            return None
        self.has_advised = True
        return f"Training waits for its data {self.waited / self.seconds:.0%} of the time. {loader_cure(self.workers)}"


def loader_cure(workers: int) -> str:
    cores = own_cores()
    if workers < cores:
        return f"Add --set runtime.workers={cores}. If that does not help, copy the dataset to a faster disk."
    return (
        f"Give each process more cores than its {cores} (SLURM's --cpus-per-task). If the dataset is on a slow or "
        f"shared disk, copy it to a local one, or add --set runtime.workers={2 * workers}."
    )
