"""Timing a training's steps. On Windows, `time.monotonic` is too coarse for that."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from dpcl_cli.engine.training.metrics_log import Row

JUDGED_AFTER_SECONDS = 5


class StepTimer:
    """Times one attempt at a training: as a whole for forecasts, and in laps, which leave out checkpoints and reviews.

    The first step and the first lap fill the queue, tune and compile, so no average includes them.
    """

    def __init__(self, earlier_seconds: float = 0) -> None:
        self._began, self._earlier_seconds = time.perf_counter(), earlier_seconds
        self._steps, self._first_step_ended = 0, 0.0
        self._laps, self._seconds_in_laps, self._waited_in_laps = 0, 0.0, 0.0
        self.begin_lap()

    @property
    def attempt_seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def total_seconds(self) -> float:
        """Of all attempts."""
        return self._earlier_seconds + self.attempt_seconds

    @property
    def seconds_per_step(self) -> float | None:
        """None until there is enough to go by."""
        seconds = time.perf_counter() - self._first_step_ended
        return seconds / (self._steps - 1) if self._steps > 1 and seconds >= JUDGED_AFTER_SECONDS else None

    @property
    def waiting_share(self) -> float:
        """Of the laps' time, spent waiting for data. 0 until there is enough to go by."""
        return self._waited_in_laps / self._seconds_in_laps if self._seconds_in_laps >= JUDGED_AFTER_SECONDS else 0

    def count_step(self) -> None:
        if not self._steps:
            self._first_step_ended = time.perf_counter()
        self._steps += 1

    @contextmanager
    def waiting(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._waited += time.perf_counter() - began

    def begin_lap(self) -> None:
        self._lap_began, self._waited = time.perf_counter(), 0.0

    def end_lap(self, samples: int) -> Row:
        """Call it where the host has waited for the device. The next lap begins."""
        seconds, waited = time.perf_counter() - self._lap_began, self._waited
        if self._laps:
            self._seconds_in_laps += seconds
            self._waited_in_laps += waited
        self._laps += 1
        self.begin_lap()
        return {"samples_per_second": samples / seconds, "data_wait": waited / seconds}
