"""Trying a training for a few steps, on networks that are then thrown away."""

from collections.abc import Callable

import torch

from dpcl_cli.data.prepared.dataset import Dataset
from dpcl_cli.data.sampling.samples import Sample
from dpcl_cli.engine.training.objectives import PairedProjection
from dpcl_cli.engine.training.timing import Timing, time_training
from dpcl_cli.engine.training.trainer import Objective, Trainer
from dpcl_cli.engine.weights.networks import build_projector
from dpcl_cli.models.projectors import Projector
from dpcl_cli.stages.shared.fit import check_training
from dpcl_cli.stages.shared.plan import Plan
from dpcl_cli.stages.shared.setups import check_batch_norm, initial_segmenter, projector_setup, segmenter_setup


def try_stage(plan: Plan, source: Dataset, stage: str, seconds: float) -> Timing:
    """The segmenter is timed with its contrastive losses on."""
    check_training(plan, stage)
    # Whether all of DDP's gradients arrive during the warm-up shows only in the step after.
    plan = plan.with_overrides({"seg.contrast.warmup_steps": int(plan.world.size > 1)})
    objective: Objective
    samples: Callable[[int], Sample]
    if stage == "ssdp":
        objective, samples = projector_setup(plan, source)
    else:
        check_batch_norm(plan)
        projector = untrained_projector(plan)
        paired = PairedProjection(projector, plan.settings.ssdp.restyle) if projector else None
        objective, samples = segmenter_setup(plan, source, initial_segmenter(plan, source), paired)
    trainer = Trainer(objective, plan.world, plan.settings.seed, plan.settings.runtime.compile)
    return time_training(trainer, samples, seconds)


def uses_projector(plan: Plan) -> bool:
    return plan.settings.seg.ssdp.lower() != "none"


def untrained_projector(plan: Plan) -> Projector | None:
    torch.manual_seed(plan.settings.seed)
    return plan.world.compute.place_frozen(build_projector(plan.settings.ssdp)) if uses_projector(plan) else None
