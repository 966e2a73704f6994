"""What each training stage starts from: its first weights, its objective and its samples."""

from collections.abc import Callable
from typing import Any

import torch

from dpcl_cli.config import Seg
from dpcl_cli.data.prepared.fingerprint import typical_size
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.data.prepared.tiles import ground_scales
from dpcl_cli.data.sampling.mixing import MixedSamples
from dpcl_cli.data.sampling.samples import ProjectorSamples, Sample, SegmenterSamples
from dpcl_cli.engine.training.objectives import PairedProjection, ProjectorObjective, SegmenterObjective
from dpcl_cli.engine.weights.networks import build_projector, build_segmenter, build_trunk, copy_decoder
from dpcl_cli.errors import DpclError
from dpcl_cli.models.adapters import add_adapters
from dpcl_cli.models.freezing import freeze_stages
from dpcl_cli.models.segmenter import Segmenter
from dpcl_cli.models.trunks import Trunk
from dpcl_cli.progress import say
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.choosing.start_version import start_of
from dpcl_cli.stages.training.cached_views import check_cached_views, feature_caches, from_cached_views
from dpcl_cli.stages.training.trunks import own_trunk
from dpcl_cli.stages.versions.loading import load_segmenter

Samples = Callable[[int], Sample]


def projector_setup(context: Context, sources: Sources) -> tuple[ProjectorObjective, Samples]:
    settings, seed = context.settings.ssdp, context.settings.seed
    torch.manual_seed(seed)
    network = PairedProjection(build_projector(settings), settings.restyle)
    samples = [ProjectorSamples(dataset, settings, seed) for dataset in sources.datasets]
    return ProjectorObjective(network, settings, context.world), MixedSamples(samples, sources.shares)


def segmenter_setup(
    context: Context, sources: Sources, network: Segmenter, projection: PairedProjection | None
) -> tuple[SegmenterObjective, Samples]:
    """With `seg.cached_views`, this computes the features that the cache lacks."""
    settings, world = context.settings.seg, context.world
    weights = _class_weights(sources, settings.class_balance).to(world.compute.device)
    projection, warmup_steps = projection if settings.projected_crops else None, _warmup_steps(context, sources)
    background = sources.palette.background or 0
    objective = SegmenterObjective(network, settings, world, projection, weights, warmup_steps, background)
    samples = segmenter_samples(context, sources, network)
    if settings.cached_views:
        cached = from_cached_views(context, sources, feature_caches(context, samples, network))
        return objective, MixedSamples(cached, sources.shares)
    return objective, MixedSamples(samples, sources.shares)


def segmenter_samples(context: Context, sources: Sources, network: Segmenter) -> list[SegmenterSamples]:
    """For each source."""
    settings, seed = context.settings.seg, context.settings.seed
    if settings.tiles:  # one factor for every frame of every source
        crop = settings.crop.model_copy(update={"height": None, "scale": source_factor(settings, sources)})
        settings = settings.model_copy(update={"crop": crop})
    scales = context.settings.per_source.scales or (
        ground_scales(sources) if settings.tiles else [1] * len(sources.datasets)
    )
    pixels, cache_bytes = network.feature_pixels(settings.crop.size), 1e9 * context.settings.runtime.cache_gb
    return [
        SegmenterSamples(dataset, _scaled(settings, scale), seed, pixels, sources, cache_bytes)
        for dataset, scale in zip(sources.datasets, scales, strict=True)
    ]


def source_factor(settings: Seg, sources: Sources) -> float:
    """By which the typical frame is resized."""
    return settings.crop.factor(typical_size(sources.largest)[0])


def _scaled(settings: Seg, factor: float) -> Seg:
    limits = {"min_scale": factor * settings.crop.min_scale, "max_scale": factor * settings.crop.max_scale}
    return settings.model_copy(update={"crop": settings.crop.model_copy(update=limits)})


def check_batch_norm(context: Context) -> None:
    settings, world = context.settings.seg, context.world
    unsynchronised = 1 if world.compute.device.type == "cuda" else world.size
    if settings.batch_size // (settings.accumulate * unsynchronised) < 2:
        raise DpclError(
            f"Batch norm needs two crops or more in each pass, but seg.batch_size={settings.batch_size} gives it only "
            f"one. Set seg.batch_size to at least {2 * settings.accumulate * unsynchronised}."
        )


def initial_segmenter(context: Context, sources: Sources, record: dict[str, Any] | None = None) -> Segmenter:
    torch.manual_seed(context.settings.seed)
    if (start := start_of(context)) is None:
        trunk = own_trunk(context) if record is None else build_trunk(context.settings.seg, True, record)
        return segmenter_on(trunk, context, sources)
    trained, settings = load_segmenter(start), context.settings.seg
    network = segmenter_on(trained.trunk, context, sources)
    # Prototypes that the training does not update would fall behind the features.
    copy_decoder(trained, network, with_prototypes=settings.contrast.enabled or settings.decoder == "light")
    return network


def segmenter_on(trunk: Trunk, context: Context, sources: Sources) -> Segmenter:
    settings = context.settings.seg
    if settings.frozen_stages > len(trunk.channels):
        raise DpclError(f"{settings.backbone} has only {len(trunk.channels)} stages. Lower seg.frozen_stages.")
    if settings.cached_views:
        check_cached_views(settings, trunk)
    freeze_stages(trunk, settings.frozen_stages)
    if settings.adapter_rank and not add_adapters(trunk, settings.adapter_rank):
        raise DpclError("seg.frozen_stages leaves no layer for adapters. Lower it, or set seg.adapter_rank=0.")
    return build_segmenter(trunk, settings, len(sources.classes), projected=settings.ssdp.lower() != "none")


def _class_weights(sources: Sources, balance: float) -> torch.Tensor:
    frequencies = torch.zeros(len(sources.classes))
    for dataset, share in zip(sources.datasets, sources.shares, strict=True):
        counts = torch.from_numpy(sources.pixel_counts(dataset)).float()
        frequencies += share * counts / counts.sum()
    return frequencies.clamp_min(1e-3) ** -balance  # the floor keeps a near-absent class from ruling


def _warmup_steps(context: Context, sources: Sources) -> int:
    settings = context.settings.seg
    steps = settings.contrast.warmup_steps if settings.contrast.enabled else 0  # prototypes alone need no warm-up
    if steps is None:
        steps = int(settings.contrast.warmup_epochs * max(sources.frame_count // settings.batch_size, 1))
    if settings.contrast.enabled and steps >= settings.steps:
        say(
            f"The warm-up of {steps:,} steps covers the whole training, so the contrastive losses never start. "
            "To use them, lower seg.contrast.warmup_steps."
        )
    return steps
