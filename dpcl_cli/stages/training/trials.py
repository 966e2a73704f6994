"""Trying a training for a few steps, on networks that are then thrown away."""

from collections.abc import Callable

import torch

from dpcl_cli.data.prepared.dataset import Dataset
from dpcl_cli.data.sampling.samples import Sample
from dpcl_cli.engine.training.objectives import PairedProjection
from dpcl_cli.engine.training.step_cost import StepCost, measure_step_cost
from dpcl_cli.engine.training.trainer import Objective, Trainer
from dpcl_cli.engine.weights.networks import build_projector
from dpcl_cli.models.projectors import Projector
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.training.fit import check_training
from dpcl_cli.stages.training.setups import check_batch_norm, initial_segmenter, projector_setup, segmenter_setup


def try_stage(context: Context, source: Dataset, stage: str, seconds: float) -> StepCost:
    """The segmenter is timed with its contrastive losses on."""
    check_training(context, stage)
    # Whether all of DDP's gradients arrive during the warm-up shows only in the step after.
    context = context.with_overrides({"seg.contrast.warmup_steps": int(context.world.size > 1)})
    objective: Objective
    samples: Callable[[int], Sample]
    if stage == "ssdp":
        objective, samples = projector_setup(context, source)
    else:
        check_batch_norm(context)
        projector = untrained_projector(context)
        paired = PairedProjection(projector, context.settings.ssdp.restyle) if projector else None
        objective, samples = segmenter_setup(context, source, initial_segmenter(context, source), paired)
    trainer = Trainer(objective, context.world, context.settings.seed, context.settings.runtime.compile)
    return measure_step_cost(trainer, samples, seconds)


def uses_projector(context: Context) -> bool:
    return context.settings.seg.ssdp.lower() != "none"


def untrained_projector(context: Context) -> Projector | None:
    torch.manual_seed(context.settings.seed)
    return (
        context.world.compute.place_frozen(build_projector(context.settings.ssdp)) if uses_projector(context) else None
    )
