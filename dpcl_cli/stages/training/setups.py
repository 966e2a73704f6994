"""What each training stage starts from: its first weights, its objective and its samples."""

import math
from collections.abc import Callable
from typing import Any

import torch

from dpcl_cli.config import Seg
from dpcl_cli.data.prepared.dataset import Dataset
from dpcl_cli.data.sampling.samples import ProjectorSamples, Sample, SegmenterSamples
from dpcl_cli.data.sampling.views import Views, ViewSamples
from dpcl_cli.engine.training.feature_cache import FeatureCache, FrozenBlocks
from dpcl_cli.engine.training.objectives import PairedProjection, ProjectorObjective, SegmenterObjective
from dpcl_cli.engine.weights.networks import build_projector, build_segmenter, build_trunk
from dpcl_cli.errors import DpclError
from dpcl_cli.models.adapters import add_adapters
from dpcl_cli.models.freezing import freeze_stages
from dpcl_cli.models.segmenter import Segmenter
from dpcl_cli.models.trunks import Trunk
from dpcl_cli.parallel import prefetch
from dpcl_cli.progress import say
from dpcl_cli.settings.context import Context


def projector_setup(context: Context, source: Dataset) -> tuple[ProjectorObjective, ProjectorSamples]:
    settings, seed = context.settings.ssdp, context.settings.seed
    torch.manual_seed(seed)
    network = PairedProjection(build_projector(settings), settings.restyle)
    return ProjectorObjective(network, settings, context.world), ProjectorSamples(source, settings, seed)


def segmenter_setup(
    context: Context, source: Dataset, network: Segmenter, projection: PairedProjection | None
) -> tuple[SegmenterObjective, Callable[[int], Sample]]:
    """With `seg.cached_views`, this computes the features that the cache lacks."""
    settings, world = context.settings.seg, context.world
    weights = _class_weights(source, settings.class_balance).to(world.compute.device)
    projection = projection if settings.projected_crops else None
    objective = SegmenterObjective(network, settings, world, projection, weights, _warmup_steps(context, source))
    samples = SegmenterSamples(source, settings, context.settings.seed, network.feature_pixels(settings.crop.size))
    return objective, _from_cached_views(context, samples, network) if settings.cached_views else samples


def _from_cached_views(context: Context, samples: SegmenterSamples, network: Segmenter) -> ViewSamples:
    settings, world = context.settings.seg, context.world
    blocks = FrozenBlocks(world.compute.place(network).eval(), settings.frozen_stages)
    views = Views(samples, blocks.trunk.patch, blocks.trunk.max_patches)
    cache = FeatureCache(context.run.path / "cache", 1e9 * context.settings.runtime.cache_gb, blocks, views, world)
    cache.fill(settings.cached_views)
    return ViewSamples(views, list(prefetch(views.places, range(settings.cached_views), world.compute.workers)), cache)


def _check_cached_views(settings: Seg, trunk: Trunk) -> None:
    if not trunk.is_plain_transformer:
        cause, cure = "a plain transformer", "Choose one, such as --backbone facebook/dinov2-small"
    elif not settings.frozen_stages:
        cause, cure = "frozen blocks", f"Set seg.frozen_stages, to at most {len(trunk.channels)}"
    elif settings.crop.size % (patch := trunk.strides[-1]):
        cause, cure = "crops of whole patches", f"Set seg.crop.size={math.ceil(settings.crop.size / patch) * patch}"
    elif settings.projected_crops and settings.ssdp.lower() != "none":
        cause, cure = "crops that no projector has changed", "Set seg.projected_crops=false"
    else:
        return
    raise DpclError(f"seg.cached_views needs {cause}. {cure}, or set seg.cached_views=0.")


def check_batch_norm(context: Context) -> None:
    settings, world = context.settings.seg, context.world
    unsynchronised = 1 if world.compute.device.type == "cuda" else world.size
    if settings.batch_size // (settings.accumulate * unsynchronised) < 2:
        raise DpclError(
            f"Batch norm cannot train on one crop at a time, which is what seg.batch_size={settings.batch_size} leaves "
            f"it. Set seg.batch_size to at least {2 * settings.accumulate * unsynchronised}."
        )


def initial_segmenter(context: Context, source: Dataset, record: dict[str, Any] | None = None) -> Segmenter:
    torch.manual_seed(context.settings.seed)
    return segmenter_on(build_trunk(context.settings.seg, True, record), context, source)


def segmenter_on(trunk: Trunk, context: Context, source: Dataset) -> Segmenter:
    settings = context.settings.seg
    if settings.frozen_stages > len(trunk.channels):
        raise DpclError(f"{settings.backbone} has only {len(trunk.channels)} stages. Lower seg.frozen_stages.")
    if settings.cached_views:
        _check_cached_views(settings, trunk)
    freeze_stages(trunk, settings.frozen_stages)
    if settings.adapter_rank and not add_adapters(trunk, settings.adapter_rank):
        raise DpclError("seg.frozen_stages leaves no layer for adapters. Lower it, or set seg.adapter_rank=0.")
    return build_segmenter(trunk, settings, len(source.classes), projected=settings.ssdp.lower() != "none")


def _class_weights(source: Dataset, balance: float) -> torch.Tensor:
    counts = torch.tensor([source.summary["class_pixels"][name] for name in source.classes], dtype=torch.float32)
    return (counts / counts.sum()).clamp_min(1e-3) ** -balance  # the floor keeps a near-absent class from ruling


def _warmup_steps(context: Context, source: Dataset) -> int:
    settings = context.settings.seg
    steps = settings.contrast.warmup_steps
    if steps is None:
        steps = int(settings.contrast.warmup_epochs * max(len(source.training_frames()) // settings.batch_size, 1))
    if settings.contrast.enabled and steps >= settings.steps:
        say(
            f"The warm-up of {steps:,} steps covers the whole training, so the contrastive losses never start. "
            "To use them, lower seg.contrast.warmup_steps."
        )
    return steps
