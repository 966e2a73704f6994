"""Each source's samples from cached features, for `seg.cached_views`."""

import math
from collections.abc import Sequence
from pathlib import Path

from dpcl_cli.config import Seg
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.data.sampling.samples import SegmenterSamples
from dpcl_cli.data.sampling.views import Views, ViewSamples
from dpcl_cli.engine.training.feature_cache import FeatureCache, FrozenBlocks
from dpcl_cli.errors import DpclError
from dpcl_cli.models.segmenter import Segmenter
from dpcl_cli.models.trunks import Trunk
from dpcl_cli.parallel import prefetch
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.choosing.start_version import start_of

FOLDER = "cache"


def check_cached_views(settings: Seg, trunk: Trunk) -> None:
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


def feature_caches(context: Context, samples: Sequence[SegmenterSamples], network: Segmenter) -> list[FeatureCache]:
    """A start from another run also offers that run's features."""
    settings, world, start = context.settings, context.world, start_of(context)
    blocks = FrozenBlocks(world.compute.place(network).eval(), settings.seg.frozen_stages)
    original = start and start.record["inputs"].get("original")
    roots = [context.run.path / FOLDER, *([Path(original["run"], FOLDER)] if original else [])]
    views = (Views(each, blocks.trunk.patch, blocks.trunk.max_patches) for each in samples)
    return [FeatureCache(roots, 1e9 * settings.runtime.cache_gb, blocks, each, world) for each in views]


def from_cached_views(context: Context, sources: Sources, caches: Sequence[FeatureCache]) -> list[ViewSamples]:
    """Computes the features that the caches lack."""
    by_share = [max(round(share * context.settings.seg.cached_views), 1) for share in sources.shares]
    counts = list(zip(caches, context.settings.per_source.cached_views or by_share, strict=True))
    reserved: dict[Path, int] = {}
    for cache, count in sorted(counts, key=lambda pair: -pair[1]):  # or a small source could evict a large one's
        reserved |= cache.fill(count, reserved)
    workers = context.world.compute.workers
    return [
        ViewSamples(cache.views, list(prefetch(cache.views.places, range(count), workers)), cache)
        for cache, count in counts
    ]
