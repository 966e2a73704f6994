"""What the two training stages share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import nn

from dpcl_cli.config import Training
from dpcl_cli.data.files.pictures import contact_sheet, write_picture
from dpcl_cli.data.prepared.dataset import Dataset
from dpcl_cli.data.prepared.fingerprint import typical_size
from dpcl_cli.data.sampling.samples import Sample
from dpcl_cli.engine.training.loop import TrainingLoop
from dpcl_cli.engine.training.metrics_log import Row
from dpcl_cli.engine.training.trainer import Objective, Trainer
from dpcl_cli.engine.weights.checkpoints import serialise_tensors
from dpcl_cli.errors import DpclError, require_extra
from dpcl_cli.models.adapters import merged_state
from dpcl_cli.progress import say
from dpcl_cli.runs.files import write_bytes
from dpcl_cli.runs.versions import WEIGHTS, Version
from dpcl_cli.settings.context import Context

PICTURED_SAMPLES = 4
OF_SOURCE = "val_miou/"  # and its name, in the log
OVERSIZE = 4  # in area


def check_training(context: Context, section: str) -> None:
    """Refuse settings that would fail only once the training has begun."""
    settings: Training = getattr(context.settings, section)
    if context.settings.runtime.tensorboard:
        require_extra("tensorboard", "runtime.tensorboard", "tensorboard")
    if settings.batch_size % (context.world.size * settings.accumulate):
        raise DpclError(
            f"{section}.batch_size={settings.batch_size} cannot be split evenly over {context.world.size} device(s) "
            f"and {section}.accumulate={settings.accumulate} pass(es). "
            f"Run `dpcl train-{section}` with a batch size that is a multiple of their product."
        )


def warn_of_sizes(context: Context, section: str, source: Dataset) -> None:
    """An input far larger than the images is mostly padding or enlargement, which wastes time."""
    (height, width), settings = typical_size(source), getattr(context.settings, section)
    if section == "ssdp" and not settings.geometric:
        keys, size, scale = "ssdp.frame_width and ssdp.frame_height", (settings.frame_height, settings.frame_width), 1.0
    else:
        keys, size, scale = f"{section}.crop.size", (settings.crop.size,) * 2, settings.crop.factor(height)
    if math.prod(size) > OVERSIZE * height * width * scale**2:
        say(
            f"Warning: train-{section} works at {size[1]}×{size[0]}, far larger than the images of {source.name} "
            f"({width}×{height}). Lower {keys}, or let `--recipe auto` fit the training to the data."
        )


def fit(
    context: Context,
    version: Version,
    objective: Objective,
    samples: Callable[[int], Sample],
    review: Callable[[int], Row],
    saved: nn.Module,
    budget: float | None = None,
) -> dict[str, Any]:
    """Train to the last step and write the weights of `saved`. Returns that step's losses and scores."""
    world, runtime = context.world, context.settings.runtime
    trainer = Trainer(objective, world, context.settings.seed, runtime.compile)
    last = TrainingLoop(version.stage, trainer, samples, review, version.path, runtime, budget).run()
    world.on_main(lambda: write_bytes(version.path / WEIGHTS, serialise_tensors(merged_state(saved))))
    figures: Row = {name: last[name] for name in ("loss", "val_miou") if name in last}
    result = {"steps": trainer.steps, "precision": world.compute.precision, **figures}
    by_source = {name.removeprefix(OF_SOURCE): score for name, score in last.items() if name.startswith(OF_SOURCE)}
    return result | {"val_miou_by_source": by_source} if by_source else result


def draw_samples(version: Version, step: int, rows: list[list[np.ndarray]], titles: list[str]) -> None:
    write_picture(version.path / "samples" / f"step-{step:06d}.jpg", contact_sheet(rows, titles))
