"""The scale at which a segmenter was trained, and at which it predicts tiles."""

from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.data.prepared.fingerprint import typical_size
from dpcl_cli.data.prepared.holdout import as_trained
from dpcl_cli.errors import DpclError
from dpcl_cli.runs.lineage import trainings_of
from dpcl_cli.runs.versions import Version
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.versions.loading import settings_of


def trained_scale(segmenter: Version) -> float | None:
    """None if it resized its frames to a height, and their own is not known any more."""
    crop = settings_of(segmenter).seg.crop
    if not crop.height:
        return crop.scale
    height = segmenter.result.get("source_height") or _source_height(segmenter)
    return crop.factor(height) if height else None


def _source_height(segmenter: Version) -> int | None:
    """Earlier releases did not record it."""
    prepared = segmenter.run.datasets()
    for name, held_out in trainings_of(segmenter)[:1]:
        if name in prepared and "original" not in segmenter.record["inputs"]:  # a copy's source is in another run
            try:
                return typical_size(as_trained(open_dataset(segmenter.run, name), held_out))[0]
            except DpclError:
                return None
    return None


def with_tile_scale(context: Context, segmenter: Version) -> Context:
    """With `predict.scale` set, if the segmenter is to take tiles. A height that the command gives comes first."""
    predict = context.settings.predict
    if context.overrides.get("predict.height"):
        if context.overrides.get("predict.tiles") or context.overrides.get("predict.scale"):
            raise DpclError("Tiles are resized by a factor, not to a height. Leave out --height, or --tiles.")
        return context.with_overrides({"predict.scale": None})
    trained = settings_of(segmenter).seg
    is_by_factor = not (trained.crop.height or predict.height) and trained.crop.scale != 1
    if not (predict.scale or predict.tiles or trained.tiles or is_by_factor):
        return context
    if (scale := predict.scale or trained_scale(segmenter)) is None:
        raise DpclError(
            f"The size of the images that {segmenter} was trained on is not known here. Divide "
            f"{trained.crop.height} by their height, and give that as --set predict.scale=FACTOR."
        )
    tiles = {"predict.scale": max(round(scale, 3), 0.01), "predict.tiles": False}  # so that equal scores are reused
    return context.with_overrides(tiles | {"predict.height": None, "predict.aspect_ratio": None})
