"""What each training stage starts from: its first weights, its objective and its samples."""

from typing import Any

import torch

from dpcl_cli.data.prepared.dataset import Dataset
from dpcl_cli.data.sampling.samples import ProjectorSamples, SegmenterSamples
from dpcl_cli.engine.training.objectives import PairedProjection, ProjectorObjective, SegmenterObjective
from dpcl_cli.engine.weights.networks import build_projector, build_segmenter, build_trunk
from dpcl_cli.errors import DpclError
from dpcl_cli.models.adapters import add_adapters
from dpcl_cli.models.deeplab import DeepLabV3Plus
from dpcl_cli.models.freezing import freeze_stages
from dpcl_cli.models.trunks import Trunk
from dpcl_cli.progress import say
from dpcl_cli.settings.context import Context


def projector_setup(context: Context, source: Dataset) -> tuple[ProjectorObjective, ProjectorSamples]:
    settings, seed = context.settings.ssdp, context.settings.seed
    torch.manual_seed(seed)
    network = PairedProjection(build_projector(settings), settings.restyle)
    return ProjectorObjective(network, settings, context.world), ProjectorSamples(source, settings, seed)


def segmenter_setup(
    context: Context, source: Dataset, network: DeepLabV3Plus, projection: PairedProjection | None
) -> tuple[SegmenterObjective, SegmenterSamples]:
    settings, world = context.settings.seg, context.world
    weights = _class_weights(source, settings.class_balance).to(world.compute.device)
    projection = projection if settings.projected_crops else None
    objective = SegmenterObjective(network, settings, world, projection, weights, _warmup_steps(context, source))
    feature_side = network.feature_side(settings.crop.size)
    return objective, SegmenterSamples(source, settings, context.settings.seed, feature_side)


def check_batch_norm(context: Context) -> None:
    settings, world = context.settings.seg, context.world
    unsynchronised = 1 if world.compute.device.type == "cuda" else world.size
    if settings.batch_size // (settings.accumulate * unsynchronised) < 2:
        raise DpclError(
            f"Batch norm cannot train on one crop at a time, which is what seg.batch_size={settings.batch_size} leaves "
            f"it. Set seg.batch_size to at least {2 * settings.accumulate * unsynchronised}."
        )


def initial_segmenter(context: Context, source: Dataset, record: dict[str, Any] | None = None) -> DeepLabV3Plus:
    torch.manual_seed(context.settings.seed)
    return segmenter_on(build_trunk(context.settings.seg, True, record), context, source)


def segmenter_on(trunk: Trunk, context: Context, source: Dataset) -> DeepLabV3Plus:
    settings = context.settings.seg
    if settings.frozen_stages > len(trunk.channels):
        raise DpclError(f"{settings.backbone} has only {len(trunk.channels)} stages. Lower seg.frozen_stages.")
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
