"""The rules for several sources, and for fine-tuning a trained segmenter."""

import math
from collections.abc import Sequence

from dpcl_cli.config import Predict
from dpcl_cli.data.prepared.fingerprint import typical_size
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.recipes import DEFAULTS, Recipe, Values
from dpcl_cli.runs.versions import Version
from dpcl_cli.settings.context import Context
from dpcl_cli.settings.precedence import for_model
from dpcl_cli.stages.auto.light_rules import MAX_VIEWS, MAX_VIEWS_PER_FRAME
from dpcl_cli.stages.auto.rules import Choice
from dpcl_cli.stages.choosing.start_version import network_values, tile_values

CACHING_SHARE = 1 / 3  # of a fine-tuning's time
INHERITED = ("val_share", "ssdp.", "styles.", "seg.", "predict.", "tta.")
PLANNED_AGAIN = (
    "seg.steps",
    "seg.batch_size",
    "seg.accumulate",
    "seg.weights",
    "seg.cached_views",
    "seg.start_from",
    "seg.lr_ramp_steps",
    "seg.contrast.warmup_epochs",
    "seg.contrast.warmup_steps",
    "seg.contrast.ramp_steps",
    "seg.contrast.fast_steps",
)


def network(context: Context, start: Version) -> Choice:
    """The starting model's settings, so that its cached features fit and its predictions keep their scale."""
    recipe = for_model(context.with_recipe(Recipe.from_record(start.record["recipe"])), start).recipe
    values: Values = {key: value for key, value in recipe.values.items() if not key.startswith("seg.")}
    for version in filter(None, (start.upstream("ssdp"), start)):
        values |= version.record["settings"]
    kept = {key: value for key, value in values.items() if key in DEFAULTS and key.startswith(INHERITED)}
    kept = network_values(start) | {key: value for key, value in kept.items() if key not in PLANNED_AGAIN}
    reason = f"fine-tuning keeps the network, scale, crop and projector of {start}"
    return Choice("network", kept["seg.backbone"], reason, kept | network_values(start))


def tiles(start: Version) -> Choice:
    return Choice("tiles", "yes", f"all images are resized by the factor that {start} knows", tile_values(start))


def shares(sources: Sources) -> Choice:
    least = 1 / (len(sources.datasets) + 1)
    outcome = _by_source(sources, [f"{share:.0%}" for share in sources.shares])
    reason = f"in proportion to their numbers of images, but at least {least:.0%} each"
    return Choice("source shares", outcome, reason, {"per_source.shares": sources.shares})


def scales(sources: Sources, predict: Predict) -> Choice:
    """Prediction brings every image to one area, so a frame of another shape gets another height."""
    sizes = map(typical_size, sources.datasets)
    factors = [math.sqrt((predict.aspect_ratio or width / height) * height / width) for height, width in sizes]
    factors = [min(max(round(factor, 2), 0.05), 8) for factor in factors]
    outcome = _by_source(sources, [f"×{factor:g}" for factor in factors])
    reason = "each source is trained at the size at which its images will be predicted"
    return Choice("source scales", outcome, reason, {"per_source.scales": factors})


def cached_views(sources: Sources, stored: Sequence[int], affordable: float, on_disk: float, parts: int = 1) -> Choice:
    """`stored` views cost no time. Each of the `affordable` new ones goes to the source that lags its share most.

    A mosaic counts as so many `parts`.
    """
    new = int(min(affordable, on_disk, MAX_VIEWS))
    limits = [min(MAX_VIEWS_PER_FRAME * parts * len(dataset.training_frames()), new) for dataset in sources.datasets]
    counts = [max(count, 1) for count in stored]
    for _ in range(new - stored.count(0)):
        if lacking := [index for index, count in enumerate(counts) if count < limits[index]]:
            counts[min(lacking, key=lambda index: counts[index] / sources.shares[index])] += 1
    fitting = min(min(on_disk, MAX_VIEWS) / sum(counts), 1)
    counts = [max(int(count * fitting), 1) for count in counts]
    reused = sum(map(min, counts, stored))
    reason = "their frozen features are computed only once" + (f", and {reused:,} are cached already" if reused else "")
    outcome = f"{_by_source(sources, [f'{count:,}' for count in counts])} augmented images"
    return Choice("cache", outcome, reason, {"seg.cached_views": sum(counts), "per_source.cached_views": counts})


def _by_source(sources: Sources, values: Sequence[str]) -> str:
    return ", ".join(f"{dataset.name} {value}" for dataset, value in zip(sources.datasets, values, strict=True))
