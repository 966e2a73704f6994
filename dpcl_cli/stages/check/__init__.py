"""`check`: try in two minutes what days of training will need. It writes no version."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from dpcl_cli.data.demo.domains import write_demo
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.engine.training.loop import memory_cure
from dpcl_cli.errors import DpclError, LoneError, device_fault
from dpcl_cli.progress import say
from dpcl_cli.runs.run import Run
from dpcl_cli.settings.context import Context, source_names
from dpcl_cli.stages.check import machine, small_case, true_size
from dpcl_cli.stages.choosing.projector_version import find_projector
from dpcl_cli.stages.prepare import prepare
from dpcl_cli.stages.source import check_targets_before_training, open_sources
from dpcl_cli.stages.training.setups import initial_segmenter


@dataclass
class Checklist:
    context: Context
    entries: list[dict[str, Any]] = field(default_factory=list)

    def attempt(self, name: str, trial: Callable[[], str], cure_for_memory: str = "Free some memory.") -> bool:
        """A trial returns what it found, or raises the cause and the cure."""
        say(f"Checking {name}.")
        try:
            ok, detail = True, trial()
        except LoneError:
            raise
        except (DpclError, OSError) as error:
            ok, detail = False, str(error)
        except Exception as error:
            if (fault := device_fault(error, "", cure_for_memory)) is None:
                raise
            if self.entries and self.context.world.size > 1:  # the others wait for this one
                raise LoneError(f"The check of {name} failed. {fault}") from None
            ok, detail = False, fault
        self.entries.append({"name": name, "ok": ok, "detail": detail})
        return ok


def check(context: Context) -> dict[str, Any]:
    checks, stages = Checklist(context), dict[str, dict[str, float]]()
    if checks.attempt("device", lambda: machine.describe_device(context)):
        if context.world.size > 1:
            checks.attempt("processes", lambda: machine.check_processes(context))
        checks.attempt("locks", lambda: machine.check_locks(context))
        with tempfile.TemporaryDirectory() as scratch:
            _check_work(checks, Run(Path(scratch)), stages)
    return {
        "ok": all(entry["ok"] for entry in checks.entries),
        "recipe": context.recipe.name,
        "machine": machine.software(),
        "checks": checks.entries,
        "stages": stages,
        "hours": sum(stage["hours"] for stage in stages.values()),
    }


def _check_work(checks: Checklist, scratch: Run, stages: dict[str, dict[str, float]]) -> None:
    context = checks.context
    checks.attempt("data", lambda: _check_data(context))
    try:
        sources = open_sources(context) if context.sources else _generated(scratch)
    except DpclError:  # as the check has just said
        context = context.with_overrides({f"per_source.{key}": [] for key, _ in context.settings.per_source})
        sources = _generated(scratch)
    if not checks.attempt("weights", lambda: _check_weights(context, sources)):
        context = context.with_overrides({"seg.weights": "none"})
        if not checks.attempt("backbone", lambda: _check_weights(context, sources)):
            return
    checks.attempt("free space", lambda: machine.check_space(context, initial_segmenter(context, sources)))
    checks.attempt("a small case", lambda: small_case.compare(context, sources))
    lacks_projector = context.settings.seg.ssdp.lower() == "auto" and not find_projector(context, sources.hash)
    for stage in ("ssdp", "seg") if lacks_projector else ("seg",):
        cure = memory_cure(stage, getattr(context.settings, stage), context.world)
        checks.attempt(f"train-{stage}", partial(true_size.time_stage, context, sources, stage, stages), cure)
    cure = "Lower predict.max_pixels or predict.height."
    checks.attempt("prediction", lambda: true_size.time_prediction(context, sources), cure)


def _check_data(context: Context) -> str:
    if {*source_names(context.run, context.settings)} <= {"demo"} - context.run.datasets().keys():
        return "No source is prepared, so generated images are used. Real images may load at another speed."
    sources = open_sources(context, with_val=True)
    targets = check_targets_before_training(context) if context.settings.evaluate.targets else []
    names = "".join(f", {selection.target.dataset.name}" for selection in targets)
    return f"Unchanged since `prepare`: {sources.name} ({sources.frame_count:,} training images){names}."


def _generated(scratch: Run) -> Sources:
    write_demo(root := scratch.path / "generated", "day", 1, {"train": 16})
    return Sources([open_dataset(scratch, prepare(scratch, "folder", root)["name"])])


def _check_weights(context: Context, sources: Sources) -> str:
    settings = context.settings.seg
    count, *_ = context.world.gather(
        lambda: sum(each.numel() for each in initial_segmenter(context, sources).parameters())
    )
    return f"{settings.backbone} from {settings.weights}: {count / 1e6:.1f} million parameters with its heads."
