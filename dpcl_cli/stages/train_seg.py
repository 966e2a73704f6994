"""Training the segmenter."""

import time
from typing import Any

import numpy as np

from dpcl_cli.config import Tta
from dpcl_cli.data.prepared.dataset import Dataset, evenly_spread
from dpcl_cli.engine.inference.ensemble import Ensemble, Member
from dpcl_cli.engine.inference.predictor import Predictor, Projection
from dpcl_cli.engine.inference.scoring import PANEL_TITLES, Target, score_frames
from dpcl_cli.engine.training.metrics_log import Row
from dpcl_cli.engine.training.objectives import PairedProjection
from dpcl_cli.engine.weights.networks import weights_file
from dpcl_cli.models.segmenter import Segmenter
from dpcl_cli.runs.files import hash_file
from dpcl_cli.runs.versions import WEIGHTS, Version, all_versions
from dpcl_cli.settings.context import Context
from dpcl_cli.settings.plans import budget_seconds
from dpcl_cli.stages.cluster_styles import ensure_styles
from dpcl_cli.stages.source import open_source
from dpcl_cli.stages.train_ssdp import ensure_projector
from dpcl_cli.stages.training.fit import PICTURED_SAMPLES, check_training, draw_samples, fit, warn_of_sizes
from dpcl_cli.stages.training.setups import check_batch_norm, initial_segmenter, segmenter_setup
from dpcl_cli.stages.versions.loading import load_projection, settings_of
from dpcl_cli.stages.versions.producing import Outcome, dataset_reference, produce


def train_seg(context: Context) -> tuple[Version, Version | None]:
    """The segmenter, and the style centres that go with it."""
    settings, world = context.settings.seg, context.world
    check_training(context, "seg")
    check_batch_norm(context)
    source = open_source(context, with_val=True)
    warn_of_sizes(context, "seg", source)
    fresh = initial_segmenter(context, source)  # first, so that missing weights show before a projector is trained
    facts: dict[str, Any] = {"blueprint": vars(fresh.trunk.blueprint)} if fresh.trunk.blueprint else {}
    facts |= {"held_out": source.held_out} if source.held_out else {}
    file = weights_file(settings)
    among_inputs = ("seg.ssdp", "seg.weights") if file else ("seg.ssdp",)
    identity = context.differences("seg.", "seed", "runtime.precision", without=among_inputs)
    begun = [v for v in all_versions(context.run, "seg") if not v.finished and v.has_settings(identity, adjusted=True)]
    projector = ensure_projector(context, begun)
    styles = ensure_styles(context, projector)

    def work(version: Version) -> Outcome:
        is_as_begun = all(version.record.get(key) == value for key, value in facts.items())
        network = fresh if is_as_begun else initial_segmenter(context, source, version.record)
        projection = load_projection(projector, styles, world.compute, context.settings.predict)
        paired = None
        if projector and projection.projector:
            paired = PairedProjection(projection.projector, settings_of(projector).ssdp.restyle)
        began = time.monotonic()
        objective, samples = segmenter_setup(context, source, network, paired)
        if budget := budget_seconds(context):  # which covers the cached features too
            budget = max(budget - world.on_main(lambda: time.monotonic() - began), budget / 4)

        def review(step: int) -> Row:
            return _validate(context, version, step, source, projection, network)

        result = fit(context, version, objective, samples, review, network, budget)
        from_source = {"classes": list(source.classes), "colors": source.palette.own, "depth": source.depth}
        from_source["spellings"] = source.palette.spellings
        return Outcome(result | from_source, (WEIGHTS,))

    inputs = {"source": dataset_reference(source)} | ({"ssdp": projector.reference} if projector else {})
    if file:
        inputs["weights"] = {"file": file.name, "hash": hash_file(file)}
    return produce(context, "seg", identity, inputs, work, **facts), styles


def _validate(
    context: Context, version: Version, step: int, source: Dataset, projection: Projection, network: Segmenter
) -> Row:
    """Score and draw frames of the source's val split. Without one, only draw some training frames."""
    count = context.settings.runtime.validate_frames
    scored = bool(count and source.splits.get("val"))
    frames, count = (source.splits["val"], count) if scored else (source.training_frames(), PICTURED_SAMPLES)
    frames = evenly_spread(frames, count)
    as_trained = context.settings.predict.model_copy(update={"height": context.settings.seg.crop.height, "flip": False})
    predictor = Predictor(projection, network, as_trained, context.settings.seed)
    target = Target(source, source.palette, source.depth, "paper")
    confusion, rows = np.zeros((len(source.classes),) * 2, np.int64), []
    for index, score in enumerate(score_frames(Ensemble([Member(predictor)]), target, frames, [Tta()], context.world)):
        confusion += score.confusions[0]
        if index % -(-len(frames) // PICTURED_SAMPLES) == 0:
            rows.append(score.panels)
    context.world.on_main(lambda: draw_samples(version, step, rows, PANEL_TITLES))
    return {"val_miou": target.miou(confusion)} if scored else {}
