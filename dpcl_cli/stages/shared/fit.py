"""What the two training stages share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import nn

from dpcl_cli.config import Training
from dpcl_cli.data.files.pictures import contact_sheet, write_picture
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
from dpcl_cli.stages.shared.plan import Plan

PICTURED_SAMPLES = 4


def check_training(plan: Plan, section: str) -> None:
    """Refuse settings that would fail only once the training has begun."""
    settings: Training = getattr(plan.settings, section)
    if plan.settings.runtime.tensorboard:
        require_extra("tensorboard", "runtime.tensorboard", "tensorboard")
    if settings.batch_size % (plan.world.size * settings.accumulate):
        raise DpclError(
            f"{section}.batch_size={settings.batch_size} cannot be split evenly over {plan.world.size} device(s) and "
            f"{section}.accumulate={settings.accumulate} pass(es). "
            f"Run `dpcl train-{section}` with numbers that divide it."
        )


def fit(
    plan: Plan,
    version: Version,
    objective: Objective,
    samples: Callable[[int], Sample],
    review: Callable[[int], Row],
    saved: nn.Module,
) -> dict[str, Any]:
    """Train to the last step and write the weights of `saved`. Returns that step's losses and scores."""
    world, runtime = plan.world, plan.settings.runtime
    say(f"Training {version} for {objective.settings.steps:,} steps on {world.size} × {world.compute}.")
    trainer = Trainer(objective, world, plan.settings.seed, runtime.compile)
    last = TrainingLoop(version.stage, trainer, samples, review, version.path, runtime).run()
    world.on_main(lambda: write_bytes(version.path / WEIGHTS, serialise_tensors(merged_state(saved))))
    figures: Row = {name: last[name] for name in ("loss", "val_miou") if name in last}
    return {"steps": objective.settings.steps, "precision": world.compute.precision, **figures}


def draw_samples(version: Version, step: int, rows: list[list[np.ndarray]], titles: list[str]) -> None:
    write_picture(version.path / "samples" / f"step-{step:06d}.jpg", contact_sheet(rows, titles))
