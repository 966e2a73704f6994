"""Claiming a version, doing its work, and sealing it."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import yaml

from dpcl_cli.data.prepared.dataset import Dataset
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.progress import say
from dpcl_cli.recipes import Values
from dpcl_cli.runs.files import write_text
from dpcl_cli.runs.versions import Inputs, Version, claim
from dpcl_cli.settings.context import Context


@dataclass(frozen=True)
class Outcome:
    """What a stage's work gives: the figures for stage.json, and the files that are its content."""

    result: dict[str, Any]
    files: tuple[str, ...]


def produce(
    context: Context, stage: str, identity: Values, inputs: Inputs, work: Callable[[Version], Outcome], **facts: Any
) -> Version:
    """The finished version with this identity and these inputs. `work` makes or resumes it if need be.

    A new version records the `facts`, and one that is resumed keeps those that it was begun with.
    """
    with ExitStack() as held:

        def begin() -> tuple[int, bool]:
            notes = {"recipe": context.recipe.as_record(), "seed": context.settings.seed}
            claimed = held.enter_context(claim(context.run, stage, identity, inputs, facts, **notes))
            context.remember_recipe()
            if not claimed.finished:
                config = yaml.safe_dump(context.settings.model_dump(mode="json"), sort_keys=False)
                write_text(claimed.path / "config.yaml", config)
            return claimed.number, claimed.finished

        number, finished = context.world.on_main(begin)
        version = Version(context.run, stage, number)
        if finished:
            say(f"{version} is up to date.")
        else:
            outcome = work(version)
            context.world.on_main(lambda: version.finish(outcome.result, *outcome.files))
    return version


def dataset_reference(dataset: Dataset) -> dict[str, Any]:
    return {"dataset": dataset.name, "kind": dataset.kind, "hash": dataset.hash, "departures": dataset.departures}


def source_reference(sources: Sources) -> dict[str, Any]:
    return dataset_reference(sources.datasets[0]) | {"dataset": sources.name, "hash": sources.hash}
