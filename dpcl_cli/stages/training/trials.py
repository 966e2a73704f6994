"""Trying a training for a few steps, on networks that are then thrown away."""

import sys
import time
from collections.abc import Callable

import torch

from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.data.sampling.samples import Sample
from dpcl_cli.data.sampling.views import view_limit, view_size
from dpcl_cli.engine.training.objectives import PairedProjection
from dpcl_cli.engine.training.step_cost import StepCost, measure_step_cost
from dpcl_cli.engine.training.trainer import Objective, Trainer
from dpcl_cli.engine.weights.networks import build_projector
from dpcl_cli.models.projectors import Projector
from dpcl_cli.parallel import prefetch
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.training.cached_views import feature_caches
from dpcl_cli.stages.training.fit import check_training
from dpcl_cli.stages.training.setups import (
    check_batch_norm,
    projector_setup,
    segmenter_on,
    segmenter_samples,
    segmenter_setup,
)
from dpcl_cli.stages.training.trunks import own_trunk


def try_stage(context: Context, sources: Sources, stage: str, seconds: float) -> StepCost:
    """The segmenter is timed with its contrastive losses on."""
    check_training(context, stage)
    world = context.world
    # Whether all of DDP's gradients arrive during the warm-up shows only in the step after.
    context = context.with_overrides({"seg.contrast.warmup_steps": int(world.size > 1)})
    context = context.with_overrides({"seg.cached_views": min(context.settings.seg.cached_views, 1)})
    context = context.with_overrides({"per_source.cached_views": []}).in_world(world)
    objective: Objective
    samples: Callable[[int], Sample]
    if stage == "ssdp":
        objective, samples = projector_setup(context, sources)
    else:
        check_batch_norm(context)
        projector = untrained_projector(context)
        paired = PairedProjection(projector, context.settings.ssdp.restyle) if projector else None
        network = segmenter_on(own_trunk(context), context, sources)
        objective, samples = segmenter_setup(context, sources, network, paired)
        if context.settings.seg.reduce_frames and all(
            each.cache.keeps_all for each in segmenter_samples(context, sources, network)
        ):
            samples = _once_reduced(samples, context)
    trainer = Trainer(objective, world, context.settings.seed, context.settings.runtime.compile)
    return measure_step_cost(trainer, samples, seconds)


def _once_reduced(samples: Callable[[int], Sample], context: Context) -> Callable[[int], Sample]:
    """One batch over and over, whose frames are on disk already, as all will be early in the training."""
    size, world = context.settings.seg.batch_size, context.world
    world.gather(lambda: len([*prefetch(samples, range(world.rank, size, world.size), world.compute.workers)]))
    return lambda number: samples(number % size)


def stored_views(context: Context, sources: Sources) -> list[int]:
    """How many views of each source the feature cache holds for these settings."""
    network = segmenter_on(own_trunk(context), context, sources)
    caches = feature_caches(context, segmenter_samples(context, sources, network), network)
    return context.world.on_main(lambda: [cache.stored_count() for cache in caches])


def time_transformer(context: Context, size: tuple[int, int]) -> float:
    """The seconds for a whole frame of this size to pass the backbone, or for as much as it takes at once."""
    compute = context.world.compute
    trunk = compute.place_frozen(own_trunk(context))
    limit = view_limit(context.settings.seg, trunk.max_pixels or sys.maxsize)
    image = torch.zeros(1, 3, *view_size(size, limit), device=compute.device)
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
