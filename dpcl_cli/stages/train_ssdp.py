"""Training the projector."""

from collections.abc import Sequence

import torch

from dpcl_cli.engine.hardware.compute import to_pixels
from dpcl_cli.engine.training.loop import collate
from dpcl_cli.engine.training.metrics_log import Row
from dpcl_cli.progress import say
from dpcl_cli.runs.versions import WEIGHTS, Version
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.choosing.projector_version import find_projector, named_projector
from dpcl_cli.stages.source import open_sources
from dpcl_cli.stages.training.fit import PICTURED_SAMPLES, check_training, draw_samples, fit, warn_of_sizes
from dpcl_cli.stages.training.setups import projector_setup
from dpcl_cli.stages.versions.producing import Outcome, produce, source_reference


def train_ssdp(context: Context) -> Version:
    world = context.world
    check_training(context, "ssdp")
    sources = open_sources(context)

    def work(version: Version) -> Outcome:
        warn_of_sizes(context, "ssdp", sources.largest)
        objective, samples = projector_setup(context, sources)
        network = objective.network

        def draw(step: int) -> None:
            rows = []
            for sample in map(samples, range(PICTURED_SAMPLES)):
                with torch.no_grad(), world.compute.autocast():
                    projected = network(collate([sample], world.compute))
                rows.append([sample["augmented"], to_pixels(projected)[0], sample["clean"]])
            draw_samples(version, step, rows, ["augmented", "projection", "clean"])

        def review(step: int) -> Row:
            world.on_main(lambda: draw(step))
            return {}

        result = fit(context, version, objective, samples, review, network.projector)
        bands = {"bands": sources.bands} if sources.bands else {}
        return Outcome({**result, "depth": sources.depth, **bands}, (WEIGHTS,))

    identity = context.differences("ssdp.", "seed", "runtime.precision")
    return produce(context, "ssdp", identity, {"source": source_reference(sources)}, work)


def ensure_projector(context: Context, resumable: Sequence[Version] = ()) -> Version | None:
    """The projector that `seg.ssdp` names. For `auto`: the newest that suits, trained now if none does.

    One that a `resumable` segmenter was begun on comes before any newer one.
    """
    name = context.settings.seg.ssdp
    if name.lower() != "auto":
        return None if name.lower() == "none" else named_projector(context, name)
    if version := find_projector(context, open_sources(context).hash, resumable):
        say(f"Using the projector {version}.")
        return version
    if not context.is_exact:
        say("The run has no projector for this source and recipe yet, so running train-ssdp first.")
    return train_ssdp(context)
