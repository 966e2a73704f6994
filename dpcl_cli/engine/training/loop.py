"""The training loop of both stages: data, logging, checkpoints, and stopping without loss."""

import itertools
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import torch

from dpcl_cli.config import Runtime, Training
from dpcl_cli.data.sampling.samples import Sample
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.training.forecasts import length_warning, steps_left_within, waiting_warning
from dpcl_cli.engine.training.metrics_log import MetricsLog, Row
from dpcl_cli.engine.training.step_timer import StepTimer
from dpcl_cli.engine.training.trainer import Batch, Terms, Trainer
from dpcl_cli.engine.weights.checkpoints import load_checkpoint, save_checkpoint
from dpcl_cli.errors import SHARED, STOP_SIGNALS, DpclError, LoneError, Stopped, device_fault
from dpcl_cli.parallel import prefetch
from dpcl_cli.progress import duration, progress_bar, say
from dpcl_cli.runs.versions import CHECKPOINTS

CORRECT_EVERY = 10
SLOW_STEP_SECONDS = 60
SHOWN = ("loss", "val_miou", "samples_per_second", "data_wait")


def collate(samples: list[Sample], compute: Compute) -> Batch:
    return {name: compute.upload(np.stack([sample[name] for sample in samples])) for name in samples[0]}


class TrainingLoop:
    """Trains from the newest checkpoint in `folder` to the last step.

    `section` is the stage's name in the settings. `review(step)` draws pictures, and returns scores to log.
    With a `budget` in seconds, the number of steps is corrected on the way so that the training ends on time.
    """

    def __init__(
        self,
        section: str,
        trainer: Trainer,
        samples: Callable[[int], Sample],
        review: Callable[[int], Row],
        folder: Path,
        runtime: Runtime,
        budget: float | None = None,
    ) -> None:
        self.section, self.trainer, self.samples, self.review = section, trainer, samples, review
        self.folder, self.runtime, self.budget = folder, runtime, budget
        self.world, self.settings = trainer.world, trainer.objective.settings
        self.step = self.saved_step = 0
        self.saved_at = time.monotonic()
        self.unlogged: list[Terms] = []
        self.last_row: Row = {}
        self.timer = StepTimer()
        self.has_judged_length = self.has_warned_of_waiting = False
        self.log: MetricsLog  # in the first process only

    def run(self) -> Row:
        """Returns the last step's losses and scores."""
        self._resume()
        self._announce()
        trainer, every = self.trainer, self.runtime.validate_every
        with ExitStack() as stack:
            self.last_row = self.world.on_main(lambda: self._open_log(stack))
            samples = stack.enter_context(closing(self._own_samples()))
            self.bar = stack.enter_context(progress_bar(f"train-{self.section}", trainer.steps, "step", self.step))
            # A review comes after a checkpoint, so it may fail or be interrupted at no cost, and is then repeated.
            for stop in itertools.count(max(-(-self.step // every), 1) * every, every):
                self._train_until(stop, samples)
                self._review()
                if self.step == trainer.steps:
                    break
        return self.last_row

    def _resume(self) -> None:
        if state := load_checkpoint(self.folder / CHECKPOINTS):
            self.trainer.load_state_dict(state)
            self.step = self.saved_step = state["step"]
            self.trainer.steps = state.get("steps", self.trainer.steps)
            self.timer = StepTimer(state.get("seconds", 0))
            if self.budget and state.get("budget"):  # an earlier start may have spent some of it on cached features
                self.budget = min(self.budget, state["budget"])
            say(f"Resuming from step {self.step}.")
        if len(set(self.world.gather(lambda: self.step))) > 1:
            raise DpclError(f"The processes see different checkpoints. Put {self.folder} on a shared file system.")

    def _announce(self) -> None:
        """A resumed training states only what is left."""
        version, more = f"{self.section}/{self.folder.name}", "another " if self.step else ""
        length = f"{self.trainer.steps - self.step:,} steps"
        if self.budget:
            length = f"{duration(max(self.budget - self.timer.total_seconds, 0) / 3600)}, about {length}"
        say(f"Training {version} for {more}{length} on {self.world.size} × {self.world.compute}.")

    def _open_log(self, stack: ExitStack) -> Row:
        self.log = stack.enter_context(closing(MetricsLog(self.folder, self.step, self.runtime.tensorboard)))
        return self.log.last_row

    def _own_samples(self) -> Generator[Sample, None, None]:
        size, world = self.settings.batch_size, self.world
        end = sys.maxsize if self.budget else self.trainer.steps * size
        numbers = range(self.step * size + world.rank, end, world.size)
        return prefetch(self.samples, numbers, world.compute.workers, ahead=2 * size // world.size)

    def _train_until(self, stop: int, samples: Iterator[Sample]) -> None:
        cure = memory_cure(self.section, self.settings, self.world)
        self.timer.begin_lap()
        with _held_signals() as signals, tuned_convolutions(), self._watching_device("training", cure):
            while batch := self._next_batch(samples, signals, min(stop, self.trainer.steps)):
                self.unlogged.append(self.trainer.step(batch, self.step))
                self.step += 1
                if self.step % self.runtime.log_every == 0:
                    self._flush()
                self.timer.count_step()
                if self.budget and self.step % CORRECT_EVERY == 0:
                    self._correct_steps(self.budget)
                elif not self.budget and not self.has_judged_length:
                    self._judge_length()
                self.bar.update()

    def _correct_steps(self, budget: float) -> None:
        self._flush()  # the pending rows' learning rates depend on the old total
        left = self.world.on_main(lambda: steps_left_within(budget, self.timer, self.trainer.steps - self.step))
        self.trainer.steps = self.bar.total = self.step + left

    def _judge_length(self) -> None:
        seconds, on_gpu = self.timer.seconds_per_step, self.world.compute.device.type != "cpu"
        if seconds is None and not on_gpu and self.timer.attempt_seconds > SLOW_STEP_SECONDS:
            seconds = self.timer.attempt_seconds  # one such step says enough
        if seconds is not None:
            self.has_judged_length = True
            if warning := length_warning(self.section, seconds, self.trainer.steps - self.step, on_gpu):
                say(warning)

    def _next_batch(self, samples: Iterator[Sample], signals: list[int], stop: int) -> Batch | None:
        """Between steps, the processes agree on whether to save, and on whether to go on."""
        count = self.settings.batch_size // self.world.size if self.step < stop else 0
        loaded: list[Sample] = []

        def load() -> bool:
            with self.timer.waiting():
                loaded.extend(next(samples) for _ in range(count))
            return bool(signals) or time.monotonic() - self.saved_at > 60 * self.runtime.checkpoint_minutes

        try:
            urgent = any(self.world.gather(load))
        except DpclError as error:
            self._save()
            error.args = (f"{error} {self._kept()}",)
            raise
        if urgent or self.step == stop or self.step % self.runtime.checkpoint_every == 0:
            self._save()
            if number := max(self.world.gather(lambda: max(signals, default=0))):
                raise Stopped(f"Stopped. {self._kept()} The same command resumes.", number)
        return collate(loaded, self.world.compute) if loaded else None

    def _review(self) -> None:
        with self._watching_device("validation", "Lower predict.max_pixels, or set runtime.validate_frames=0."):
            scores = self.review(self.step)
        self.world.on_main(lambda: self.log.add_to_last(scores))
        self._show(scores)

    def _show(self, row: Row) -> None:
        self.last_row |= row
        shown = {name: f"{value:.3g}" for name, value in self.last_row.items() if name in SHOWN}
        self.bar.set_postfix(shown, refresh=False)

    def _flush(self) -> None:
        """Bring the losses to the host, which happens only here, and log them."""
        if not self.unlogged:
            return
        values = torch.stack([term for terms in self.unlogged for term in terms.values()])
        means = iter((self.world.sum(values) / self.world.size).tolist())
        rows: list[Row] = []
        for step, terms in enumerate(self.unlogged, self.step - len(self.unlogged) + 1):
            rate = self.settings.lr * self.trainer.rate_factor(step - 1)
            rows.append({"step": step, "lr": rate, **{name: next(means) for name in terms}})
            if not math.isfinite(rows[-1]["loss"]):
                raise self._diverged("The loss", step)
        speed = self._end_lap(len(rows) * self.settings.batch_size)
        self.world.on_main(lambda: self.log.append(rows, speed))
        self.unlogged = []
        self._show(rows[-1] | speed)

    def _end_lap(self, samples: int) -> Row:
        """The speed of the process that waits longest for its data, which holds up all."""
        laps = self.world.gather(lambda: (self.timer.end_lap(samples), self.timer.waiting_share))
        warning = waiting_warning(max(share for _, share in laps), self.world.compute.workers)
        if warning and not self.has_warned_of_waiting:
            self.has_warned_of_waiting = True
            say(warning)
        return max((speed for speed, _ in laps), key=lambda speed: speed["data_wait"])

    def _save(self) -> None:
        if self.step > self.saved_step:
            self._flush()
            self.world.share_buffers(self.trainer.network)
            if not self.trainer.is_finite():
                raise self._diverged("A weight", self.step)
            length = {"steps": self.trainer.steps, "seconds": self.timer.total_seconds, "budget": self.budget or 0}
            state = self.trainer.state_dict() | length
            self.world.on_main(lambda: save_checkpoint(self.folder / CHECKPOINTS, self.step, state))
            self.timer.begin_lap()
        self.saved_step, self.saved_at = self.step, time.monotonic()

    @contextmanager
    def _watching_device(self, activity: str, cure: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if fault := device_fault(error, f" in {activity}", cure):
                raise LoneError(f"{fault} {self._kept()}") from None
            raise

    def _diverged(self, what: str, step: int) -> DpclError:
        start = "Start" if self.world.compute.dtype == torch.float32 else "Resume with --precision fp32, or start"
        cure = f"{start} a new version with a lower {self.section}.lr."
        error = DpclError(f"{what} is not finite at step {step}. {self._kept()} {cure}")
        error.add_note(SHARED)
        return error

    def _kept(self) -> str:
        return (
            f"The checkpoint of step {self.saved_step} is saved." if self.saved_step else "There is no checkpoint yet."
        )


def memory_cure(section: str, settings: Training, world: World) -> str:
    """Only what would be accepted, and would help."""
    size = "seg.crop.size" if section == "seg" else "ssdp.frame_height and ssdp.frame_width"
    cures, passes = [], 2 * settings.accumulate
    # Batch norm needs two crops at a time, which on CUDA may be on different devices.
    together = settings.batch_size // passes // (1 if world.compute.device.type == "cuda" else world.size)
    if settings.batch_size % (passes * world.size) == 0 and (section == "ssdp" or together >= 2):
        cures.append(f"add --set {section}.accumulate={passes} to accumulate the batch's gradients")
        if world.compute.device.type != "mps":
            cures.append("use more --devices")
    if precision := world.compute.leaner_precision:
        cures.append(f"use --precision {precision}")
    cure = "; or ".join([*cures, f"lower {section}.batch_size or {size}."])
    return cure[0].upper() + cure[1:]


@contextmanager
def tuned_convolutions() -> Iterator[None]:
    """cuDNN times its algorithms for each new size, which pays for crops and not for whole frames."""
    previous, torch.backends.cudnn.benchmark = torch.backends.cudnn.benchmark, True
    try:
        yield
    finally:
        torch.backends.cudnn.benchmark = previous


@contextmanager
def _held_signals() -> Iterator[list[int]]:
    """Collect the signals to stop, so that they take effect between steps."""
    received: list[int] = []
    # Only the main thread can set a handler, and one that Python did not set could not be put back.
    is_main_thread = threading.current_thread() is threading.main_thread()
    held = [number for number in STOP_SIGNALS if is_main_thread and signal.getsignal(number) is not None]
    previous = [signal.signal(number, lambda number, _: received.append(number)) for number in held]
    try:
        yield received
    finally:
        for number, handler in zip(held, previous, strict=True):
            signal.signal(number, handler)
