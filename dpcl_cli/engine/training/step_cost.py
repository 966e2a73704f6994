"""A few real steps, to learn what a whole training will take."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from itertools import count, islice
from statistics import median

import torch

from dpcl_cli.data.sampling.samples import Sample
from dpcl_cli.engine.training.loop import collate, tuned_convolutions
from dpcl_cli.engine.training.trainer import Trainer
from dpcl_cli.errors import DpclError
from dpcl_cli.parallel import prefetch
from dpcl_cli.system import peak_memory_bytes

MAX_STEPS = 20


@dataclass(frozen=True)
class StepCost:
    """The time and memory that a step takes."""

    steps_per_second: float
    loader_steps_per_second: float
    """How many batches the loader can supply."""
    peak_bytes: int
    resting_bytes: int
    """What a GPU holds between steps."""

    @property
    def seconds(self) -> float:
        """Of one step."""
        return 1 / min(self.steps_per_second, self.loader_steps_per_second)

    @property
    def waits_for_data(self) -> bool:
        return self.loader_steps_per_second < self.steps_per_second

    def hours(self, steps: int) -> float:
        return steps * self.seconds / 3600


def measure_step_cost(trainer: Trainer, samples: Callable[[int], Sample], seconds: float) -> StepCost:
    """Takes about that long, or one step if that is longer. The slowest process counts."""
    world, device = trainer.world, trainer.world.compute.device
    share = trainer.objective.settings.batch_size // world.size
    loaded: list[Sample] = []

    def load() -> float:
        """Seconds for a batch."""
        with closing(prefetch(samples, count(world.rank, world.size), world.compute.workers)) as supply:
            began, batches = time.perf_counter(), 0
            while not batches or (time.perf_counter() - began < seconds / 5 and batches < MAX_STEPS):
                loaded[:], batches = islice(supply, share), batches + 1
            return (time.perf_counter() - began) / batches

    loading = max(world.gather(load))
    durations: list[float] = []
    with tuned_convolutions():
        # The first steps compile, or try kernels with workspaces that no later one needs.
        if device.type != "cpu" or trainer.forward is not trainer.replica:
            for step in range(2):
                _timed_step(trainer, loaded, step)
        forget_peak(device)
        while len(durations) < MAX_STEPS and sum(durations) < seconds:
            durations.append(_timed_step(trainer, loaded, len(durations)))
    peak = max(world.gather(lambda: peak_bytes(device)))
    resting = max(world.gather(lambda: torch.cuda.memory_allocated(device) if device.type == "cuda" else 0))
    return StepCost(1 / median(durations[len(durations) // 2 :]), 1 / loading, peak, resting)


def _timed_step(trainer: Trainer, samples: list[Sample], step: int) -> float:
    began, world = time.perf_counter(), trainer.world
    last = trainer.objective.settings.steps - 1  # the rate's schedule ends there
    loss = trainer.step(collate(samples, world.compute), min(step, last))["loss"]
    if not all(world.gather(lambda: bool(loss.isfinite()))):
        raise DpclError(f"The loss is not finite at step {step + 1}. Lower the learning rate, or check the weights.")
    return max(world.gather(lambda: time.perf_counter() - began))


def forget_peak(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(device)
    elif device.type == "mps":
        torch.mps.empty_cache()


def peak_bytes(device: torch.device) -> int:
    """On a CPU, of the whole process so far."""
    if device.type == "cuda":
        return torch.cuda.max_memory_reserved(device)
    if device.type == "mps":  # it records no peak, but keeps what was freed for reuse
        return torch.mps.driver_allocated_memory()
    return peak_memory_bytes()
