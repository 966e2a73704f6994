"""Trying a training for a few steps, on networks that are then thrown away."""

import math
import time
from collections.abc import Callable
from copy import deepcopy

import torch

from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.data.sampling.samples import Sample
from dpcl_cli.engine.training.objectives import PairedProjection
from dpcl_cli.engine.training.step_cost import StepCost, measure_step_cost
from dpcl_cli.engine.training.trainer import Objective, Trainer
from dpcl_cli.engine.weights.networks import build_projector
from dpcl_cli.models.projectors import Projector
from dpcl_cli.models.trunks import Trunk
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.training.cached_views import feature_caches
from dpcl_cli.stages.training.fit import check_training
from dpcl_cli.stages.training.setups import (
    check_batch_norm,
    initial_trunk,
    projector_setup,
    segmenter_on,
    segmenter_samples,
    segmenter_setup,
)


class Trunks:
    """Loading a backbone takes seconds, so several trials share one, and each trains a copy."""

    def __init__(self) -> None:
        self._built: dict[tuple[object, ...], Trunk] = {}

    def loaded(self, context: Context) -> Trunk:
        settings = context.settings.seg
        design = (settings.backbone, settings.weights, settings.crop.size, settings.decoder == "deeplab")
        if design not in self._built:
            self._built = {design: initial_trunk(context)}
        return self._built[design]


def try_stage(context: Context, sources: Sources, stage: str, seconds: float, trunks: Trunks | None = None) -> StepCost:
    """The segmenter is timed with its contrastive losses on."""
    check_training(context, stage)
    # Whether all of DDP's gradients arrive during the warm-up shows only in the step after.
    context = context.with_overrides({"seg.contrast.warmup_steps": int(context.world.size > 1)})
    context = context.with_overrides({"seg.cached_views": min(context.settings.seg.cached_views, 1)})
    context = context.with_overrides({"per_source.cached_views": []})
    objective: Objective
    samples: Callable[[int], Sample]
    if stage == "ssdp":
        objective, samples = projector_setup(context, sources)
    else:
        check_batch_norm(context)
        projector = untrained_projector(context)
        paired = PairedProjection(projector, context.settings.ssdp.restyle) if projector else None
        network = segmenter_on(deepcopy((trunks or Trunks()).loaded(context)), context, sources)
        objective, samples = segmenter_setup(context, sources, network, paired)
    trainer = Trainer(objective, context.world, context.settings.seed, context.settings.runtime.compile)
    return measure_step_cost(trainer, samples, seconds)


def stored_views(context: Context, sources: Sources, trunks: Trunks) -> list[int]:
    """How many views of each source the feature cache holds for these settings."""
    network = segmenter_on(deepcopy(trunks.loaded(context)), context, sources)
    caches = feature_caches(context, segmenter_samples(context, sources, network), network)
    return context.world.on_main(lambda: [cache.stored_count() for cache in caches])


def time_transformer(context: Context, size: tuple[int, int], trunks: Trunks) -> float:
    """The seconds for a whole frame of this size to pass the backbone, or for as much as it takes at once."""
    compute = context.world.compute
    trunk = compute.place_frozen(deepcopy(trunks.loaded(context)))
    shrinking = min(math.sqrt((trunk.max_pixels or math.inf) / math.prod(size)), 1)
    image = torch.zeros(1, 3, *(max(int(side * shrinking), 1) for side in size), device=compute.device)
    with torch.no_grad(), compute.autocast():
        began = time.perf_counter()
        trunk(image)[-1].sum().item()
    return max(context.world.gather(lambda: time.perf_counter() - began))


def uses_projector(context: Context) -> bool:
    return context.settings.seg.ssdp.lower() != "none"


def untrained_projector(context: Context) -> Projector | None:
    torch.manual_seed(context.settings.seed)
    if not uses_projector(context):
        return None
    return context.world.compute.place_frozen(build_projector(context.settings.ssdp))
