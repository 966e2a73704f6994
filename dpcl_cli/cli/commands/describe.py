"""The commands that describe a run, or take its model elsewhere."""

import os
from pathlib import Path
from typing import Annotated

import typer

from dpcl_cli.cli import options, render
from dpcl_cli.cli.failures import USER_ERROR
from dpcl_cli.cli.options import COMPUTING, DEFAULT_RUN, DISTRIBUTED, READING, Shared, command, option
from dpcl_cli.progress import say


@command("status", READING, "--run runs/default")
def status(shared: Shared) -> None:
    """List the run's datasets and versions, and the next command to type."""
    from dpcl_cli.runs.run import Run
    from dpcl_cli.stages.status import status

    implied = shared.run == Path(os.environ.get("DPCL_RUN") or DEFAULT_RUN)
    shared.show(status(Run.at(shared.run), [] if implied else ["--run", str(shared.run)]), render.status)


@command("check", DISTRIBUTED, "--recipe gtav-resnet50 --devices 2")
def check(
    shared: Shared, source: options.Source = None, backbone: options.Backbone = None, weights: options.Weights = None
) -> None:
    """Try the device, data and weights before a long training, and estimate its hours."""
    plan = shared.plan({"source": source, "seg.backbone": backbone, "seg.weights": weights})
    from dpcl_cli.stages.check import check

    shared.show(result := check(plan), render.checked)
    if failed := [entry["name"] for entry in result["checks"] if not entry["ok"]]:
        say(f"Error: These checks failed, each with its cure above: {', '.join(failed)}.")
        raise typer.Exit(USER_ERROR)


@command("settings", COMPUTING, "--recipe gtav-mobilenetv2")
def settings(shared: Shared) -> None:
    """List every setting with its value and meaning, and the built-in recipes."""
    from dpcl_cli.recipes import builtin_recipes, descriptions, values_of

    plan = shared.plan()
    listing = {"recipe": plan.recipe.name, "settings": values_of(plan.settings), "descriptions": descriptions()}
    shared.show({**listing, "recipes": builtin_recipes()}, render.settings)


@command("report", READING, "--out report.html")
def report(
    shared: Shared,
    out: Annotated[Path | None, option("--out", "FILE", "Default: report.html in the run.")] = None,
) -> None:
    """Write one self-contained HTML page about the run."""
    from dpcl_cli.runs.run import Run
    from dpcl_cli.stages.report import report

    shared.show(report(Run.existing(shared.run), out), render.written)


@command("export", COMPUTING, "--out model.onnx")
def export(
    shared: Shared,
    out: Annotated[Path | None, option("--out", "FILE", "Default: model.onnx in the run.")] = None,
    seg: options.Seg = None,
    styles: options.Styles = None,
) -> None:
    """Write the whole model as one ONNX file, and check it against PyTorch."""
    plan = shared.plan({"runtime.device": "cpu", "runtime.precision": "fp32"})
    from dpcl_cli.stages.export import export

    shared.show(export(plan, out, seg, styles), render.exported)
