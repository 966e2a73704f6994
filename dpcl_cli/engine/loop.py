"""The training loop of both stages: data, logging, checkpoints, and stopping without loss."""

import math
import signal
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import torch

from dpcl_cli.config import Runtime
from dpcl_cli.data.samples import Sample
from dpcl_cli.engine.checkpoints import load_checkpoint, save_checkpoint
from dpcl_cli.engine.compute import Compute
from dpcl_cli.engine.metrics_log import MetricsLog, Row
from dpcl_cli.engine.trainer import Batch, Terms, Trainer
from dpcl_cli.errors import DpclError, Stopped, is_out_of_memory
from dpcl_cli.parallel import prefetch
from dpcl_cli.progress import progress_bar, say
from dpcl_cli.runs.versions import CHECKPOINTS

SHOWN = ("loss", "val_miou")


def collate(samples: list[Sample], compute: Compute) -> Batch:
    return {name: compute.upload(np.stack([sample[name] for sample in samples])) for name in samples[0]}


class TrainingLoop:
    """Trains from the newest checkpoint in `folder` to the last step.

    `section` is the stage's name in the settings. `review(step)` draws pictures, and returns scores to log.
    """

    def __init__(
        self,
        section: str,
        trainer: Trainer,
        samples: Callable[[int], Sample],
        review: Callable[[int], Row],
        folder: Path,
        runtime: Runtime,
    ) -> None:
        self.section, self.trainer, self.samples, self.review = section, trainer, samples, review
        self.folder, self.runtime = folder, runtime
        self.world, self.settings = trainer.world, trainer.objective.settings
        self.step = self.saved_step = 0
        self.saved_at = time.monotonic()
        self.unlogged: list[Terms] = []
        self.last_row: Row = {}
        self.log: MetricsLog  # in the first process only

    def run(self) -> Row:
        """Returns the last step's losses and scores."""
        self._resume()
        torch.backends.cudnn.benchmark = True  # crops have one size
        try:
            with ExitStack() as stack:
                self.world.on_main(lambda: self._open_log(stack))
                self._train(stack.enter_context(closing(self._own_samples())), stack.enter_context(_held_signals()))
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            size = "seg.crop.size" if self.section == "seg" else "ssdp.frame_height, ssdp.frame_width"
            raise DpclError(
                f"Out of memory at step {self.step + 1}. {self._kept()} To accumulate the batch's gradients, "
                f"add --set {self.section}.accumulate={2 * self.settings.accumulate}; or use more --devices or "
                f"--precision bf16; or lower {self.section}.batch_size or {size}."
            ) from None
        finally:
            torch.backends.cudnn.benchmark = False
        return self.last_row

    def _resume(self) -> None:
        if state := load_checkpoint(self.folder / CHECKPOINTS):
            self.trainer.load_state_dict(state)
            self.step = self.saved_step = state["step"]
            say(f"Resuming from step {self.step}.")
        if len(set(self.world.gather(lambda: self.step))) > 1:
            raise DpclError(f"The processes see different checkpoints. Put {self.folder} on a shared file system.")

    def _open_log(self, stack: ExitStack) -> None:
        self.log = stack.enter_context(closing(MetricsLog(self.folder, self.step, self.runtime.tensorboard)))

    def _own_samples(self) -> Generator[Sample, None, None]:
        size, world = self.settings.batch_size, self.world
        numbers = range(self.step * size + world.rank, self.settings.steps * size, world.size)
        return prefetch(self.samples, numbers, world.compute.workers, ahead=2 * size // world.size)

    def _train(self, samples: Iterator[Sample], signals: list[int]) -> None:
        runtime, steps = self.runtime, self.settings.steps
        with progress_bar(f"train-{self.section}", steps, "step", self.step) as bar:
            while self.step < steps:
                batch = self._next_batch(samples, signals)
                self.unlogged.append(self.trainer.step(batch, self.step))
                self.step += 1
                if self.step % runtime.validate_every == 0 or self.step == steps:
                    self._flush(review=True)
                elif self.step % runtime.log_every == 0:
                    self._flush()
                shown = {name: f"{value:.3g}" for name, value in self.last_row.items() if name in SHOWN}
                bar.set_postfix(shown, refresh=False)
                bar.update()

    def _next_batch(self, samples: Iterator[Sample], signals: list[int]) -> Batch:
        """Between steps, the processes agree on whether to save, and on whether to go on."""
        loaded: list[Sample] = []

        def load() -> tuple[int, bool]:
            loaded.extend(next(samples) for _ in range(self.settings.batch_size // self.world.size))
            return max(signals, default=0), time.monotonic() - self.saved_at > 60 * self.runtime.checkpoint_minutes

        try:
            stop_signal, overdue = map(max, zip(*self.world.gather(load), strict=True))
        except DpclError as error:
            self._save()
            raise DpclError(f"{error} {self._kept()}") from None
        if stop_signal or overdue or self.step % self.runtime.checkpoint_every == 0:
            self._save()
        if stop_signal:
            raise Stopped(f"Stopped. {self._kept()} The same command resumes.", stop_signal)
        return collate(loaded, self.world.compute)

    def _flush(self, review: bool = False) -> None:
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
        if review:
            self._check_weights()
            rows[-1].update(self.review(self.step))
        self.world.on_main(lambda: self.log.append(rows))
        self.unlogged, self.last_row = [], self.last_row | rows[-1]

    def _save(self) -> None:
        if self.step > self.saved_step:
            self._flush()
            self._check_weights()
            self.world.on_main(lambda: save_checkpoint(self.folder / CHECKPOINTS, self.step, self.trainer.state_dict()))
        self.saved_step, self.saved_at = self.step, time.monotonic()

    def _check_weights(self) -> None:
        self.world.share_buffers(self.trainer.network)
        if not self.trainer.is_finite():
            raise self._diverged("A weight", self.step)

    def _diverged(self, what: str, step: int) -> DpclError:
        return DpclError(
            f"{what} is not finite at step {step}. {self._kept()} "
            f"Resume with --precision fp32, or start a new version with a lower {self.section}.lr."
        )

    def _kept(self) -> str:
        return f"The state at step {self.saved_step} is saved." if self.saved_step else "No checkpoint was due yet."


@contextmanager
def _held_signals() -> Iterator[list[int]]:
    """Collect SIGINT and SIGTERM, so that they take effect between steps."""
    received: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    previous = [signal.signal(number, lambda number, _: received.append(number)) for number in numbers]
    try:
        yield received
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler)
