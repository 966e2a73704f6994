"""What `prepare`, `train-seg` and `evaluate` do with their options, be they typed or passed to `Run` in Python.

Each gives its command's JSON. Stages are imported late, so that a mistaken setting is refused before torch loads.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dpcl_cli.runs.versions import Version
    from dpcl_cli.settings.context import Context

ContextWith = Callable[[dict[str, Any]], "Context"]
"""Takes the settings that a command's own options stand for, which are None if not given."""


def prepare(context: "Context", run_option: list[str], kind: str, path: Path | None, **options: Any) -> dict[str, Any]:
    from dpcl_cli.stages.prepare import prepare
    from dpcl_cli.stages.status import suggested, wants_a_plan

    summary = prepare(context.run, kind, path, workers=context.settings.runtime.workers, **options)
    context.remember_recipe()
    if wants_a_plan(context.run):
        summary["next"] = suggested(context.run, run_option)
    return summary


def train_seg(
    context_with: ContextWith,
    *,
    backbone: str | None,
    weights: str | None,
    source: str | None,
    steps: int | None,
    ssdp: str | None,
    minutes: float | None,
    start_from: str | None,
    tiles: bool | None,
) -> dict[str, Any]:
    flags = {"source": source, "seg.backbone": backbone, "seg.weights": weights, "seg.steps": steps, "seg.ssdp": ssdp}
    context = context_with({**flags, "seg.start_from": start_from, "seg.tiles": tiles})
    from dpcl_cli.stages.auto import planned
    from dpcl_cli.stages.train_seg import train_seg

    context = planned(context, minutes)
    segmenter, _ = train_seg(replace(context, is_exact=context.is_auto))
    return describe_version(segmenter)


def evaluate(
    context_with: ContextWith,
    *,
    targets: str | None,
    tta: str | None,
    seg: str | None,
    styles: str | None,
    protocol: str | None,
    limit: int | None,
    tiles: bool,
) -> dict[str, Any]:
    flags = {"evaluate.targets": targets, "tta.mode": tta, "evaluate.protocol": protocol, "evaluate.limit": limit}
    context = context_with({**flags, "predict.tiles": tiles or None})
    from dpcl_cli.stages.evaluate import evaluate
    from dpcl_cli.stages.model import model_to_score

    return evaluate(model_to_score(context, seg, styles))


def describe_version(version: "Version") -> dict[str, Any]:
    content = version.path / next(iter(version.record["files"]))
    role = "centres" if version.stage == "styles" else "weights"
    inputs = version.record["inputs"]
    return {"version": version.name, "path": str(version.path), role: str(content), **version.result, "inputs": inputs}
