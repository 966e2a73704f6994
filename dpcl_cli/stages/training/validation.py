"""The segmenter's scores and pictures during its training."""

import math
from statistics import fmean

import numpy as np

from dpcl_cli.config import Tta
from dpcl_cli.data.prepared.dataset import evenly_spread
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.engine.inference.ensemble import Ensemble, Member
from dpcl_cli.engine.inference.predictor import Predictor, Projection
from dpcl_cli.engine.inference.scoring import PANEL_TITLES, Target, score_frames
from dpcl_cli.engine.training.metrics_log import Row
from dpcl_cli.models.segmenter import Segmenter
from dpcl_cli.runs.versions import Version
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.training.fit import OF_SOURCE, PICTURED_SAMPLES, draw_samples
from dpcl_cli.stages.training.setups import source_factor


def validate(
    context: Context, version: Version, step: int, sources: Sources, projection: Projection, network: Segmenter
) -> Row:
    """Score and draw frames of each source's val split. Of a source without one, only draw some training frames."""
    settings, count = context.settings, context.settings.runtime.validate_frames
    is_by_factor = settings.seg.tiles or (not settings.seg.crop.height and settings.seg.crop.scale != 1)
    scale = source_factor(settings.seg, sources) if is_by_factor else None
    as_trained = {"height": settings.seg.crop.height, "scale": scale, "flip": False}
    predictor = Predictor(projection, network, settings.predict.model_copy(update=as_trained), settings.seed)
    ensemble = Ensemble([Member(predictor)])
    centre = int(math.sqrt(predictor.max_whole_pixels) / scale) if scale else None  # a whole mosaic would take minutes
    pictured, rows, scores = -(-PICTURED_SAMPLES // len(sources.datasets)), [], {}
    for source in sources.datasets:
        scored = evenly_spread(source.splits.get("val", []), count)
        frames = scored or evenly_spread(source.training_frames(), pictured)
        target = Target(source, sources.palette, sources.depth, "paper", is_source=True, centre=centre)
        confusion = np.zeros((len(sources.classes),) * 2, np.int64)
        for index, score in enumerate(score_frames(ensemble, target, frames, [Tta()], context.world)):
            confusion += score.confusions[0]
            if index % -(-len(frames) // pictured) == 0:
                rows.append(score.panels)
        if scored:
            scores[f"{OF_SOURCE}{source.name}"] = target.miou(confusion)
    context.world.on_main(lambda: draw_samples(version, step, rows, PANEL_TITLES))
    mean = {"val_miou": fmean(scores.values())} if scores else {}
    return mean | scores if len(sources.datasets) > 1 else mean
