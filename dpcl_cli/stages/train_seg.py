"""Training the segmenter."""

import time
from typing import Any

from dpcl_cli.data.prepared.fingerprint import typical_size
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.data.prepared.tiles import pixel_metres
from dpcl_cli.engine.training.metrics_log import Row
from dpcl_cli.engine.training.objectives import PairedProjection
from dpcl_cli.engine.weights.networks import weights_file
from dpcl_cli.models.segmenter import Segmenter
from dpcl_cli.runs.files import hash_file
from dpcl_cli.runs.versions import WEIGHTS, Version, all_versions
from dpcl_cli.settings.context import Context
from dpcl_cli.settings.plans import budget_seconds
from dpcl_cli.stages.choosing.start_version import start_of, with_start_network
from dpcl_cli.stages.cluster_styles import ensure_styles
from dpcl_cli.stages.source import open_sources, trainings
from dpcl_cli.stages.train_ssdp import ensure_projector
from dpcl_cli.stages.training.fit import check_training, fit, warn_of_sizes
from dpcl_cli.stages.training.notices import describe_sources, describe_tiles, warn_of_mirroring
from dpcl_cli.stages.training.setups import check_batch_norm, initial_segmenter, segmenter_setup
from dpcl_cli.stages.training.validation import validate
from dpcl_cli.stages.versions.loading import load_projection, settings_of
from dpcl_cli.stages.versions.producing import Outcome, produce, source_reference


def train_seg(context: Context) -> tuple[Version, Version | None]:
    """The segmenter, and the style centres that go with it."""
    context = with_start_network(context)
    settings, world, start = context.settings.seg, context.world, start_of(context)
    check_training(context, "seg")
    check_batch_norm(context)
    sources = open_sources(context, with_val=True)
    warn_of_sizes(context, "seg", sources.largest)
    fresh = initial_segmenter(context, sources)  # first, so that missing weights show before a projector is trained
    context.trunks.clear()
    facts, file = _facts(context, sources, fresh), None if start else weights_file(settings)
    among_inputs = ("seg.ssdp", "seg.start_from", *(["seg.weights"] if file or start else []))
    identity = context.differences("seg.", "per_source.", "seed", "runtime.precision", without=among_inputs)
    begun = [v for v in all_versions(context.run, "seg") if not v.finished and v.has_settings(identity, adjusted=True)]
    projector = ensure_projector(context, begun)
    styles = ensure_styles(context, projector, sources)

    def work(version: Version) -> Outcome:
        if not sources.is_plain:
            describe_sources(sources)
        if settings.tiles:
            describe_tiles(context, sources)
        for dataset in sources.datasets:
            dataset.warn_of_drafts(dataset.splits.get("val", []))
        world.on_main(lambda: warn_of_mirroring(context, sources))
        is_as_begun = all(version.record.get(key) == value for key, value in facts.items())
        network = fresh if is_as_begun else initial_segmenter(context, sources, version.record)
        projection = load_projection(projector, styles, world.compute, context.settings.predict)
        paired = None
        if projector and projection.projector:
            paired = PairedProjection(projection.projector, settings_of(projector).ssdp.restyle)
        began = time.monotonic()
        objective, samples = segmenter_setup(context, sources, network, paired)
        if budget := budget_seconds(context):  # which covers the cached features too
            budget = max(budget - world.on_main(lambda: time.monotonic() - began), budget / 4)

        def review(step: int) -> Row:
            return validate(context, version, step, sources, projection, network)

        result = fit(context, version, objective, samples, review, network, budget)
        from_source = {"classes": list(sources.classes), "colors": sources.palette.own, "depth": sources.depth}
        spellings = {"spellings": sources.palette.spellings}
        return Outcome(result | from_source | spellings | _pixel_facts(sources, start), (WEIGHTS,))

    inputs = {"source": source_reference(sources)} | ({"ssdp": projector.reference} if projector else {})
    if start:
        inputs["from"] = start.reference
    if file:
        inputs["weights"] = {"file": file.name, "hash": hash_file(file)}
    return produce(context, "seg", identity, inputs, work, **facts), styles


def _pixel_facts(sources: Sources, start: Version | None) -> dict[str, Any]:
    metres = pixel_metres(sources) or (start and start.result.get("pixel_metres"))  # drafts do not tell it
    facts = {"bands": sources.bands, "pixel_metres": metres}
    return {"source_height": typical_size(sources.largest)[0]} | {key: value for key, value in facts.items() if value}


def _facts(context: Context, sources: Sources, network: Segmenter) -> dict[str, Any]:
    """What the version records when it is begun, as no setting states it."""
    facts: dict[str, Any] = {"blueprint": vars(network.trunk.blueprint)} if network.trunk.blueprint else {}
    if not sources.is_plain:
        facts["trained_on"] = [each._asdict() for each in trainings(context, sources)]
    elif held_out := sources.datasets[0].held_out:
        facts["held_out"] = held_out
    return facts
