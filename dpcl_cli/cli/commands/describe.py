"""The commands that describe a run, or take its model elsewhere."""

from pathlib import Path
from typing import Annotated

import typer

from dpcl_cli.cli import options, render
from dpcl_cli.cli.failures import USER_ERROR
from dpcl_cli.cli.options import COMPUTING, DISTRIBUTED, READING, Shared, command, option
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say


@command("status", READING, "--run runs/default")
def status(shared: Shared) -> None:
    """List the run's datasets and versions, and the next command to type."""
    from dpcl_cli.runs.run import Run
    from dpcl_cli.stages.status import status

    shared.show(status(Run.at(shared.run), shared.run_option), render.status)


@command("check", DISTRIBUTED, "--recipe gtav-resnet50 --devices 2")
def check(
    shared: Shared, source: options.Source = None, backbone: options.Backbone = None, weights: options.Weights = None
) -> None:
    """Test the device, data and weights, and estimate how long training will take."""
    context = shared.context({"source": source, "seg.backbone": backbone, "seg.weights": weights})
    from dpcl_cli.stages.auto import planned
    from dpcl_cli.stages.check import check

    shared.show(result := check(planned(context, save=False)), render.checked)
    if failed := [entry["name"] for entry in result["checks"] if not entry["ok"]]:
        say(f"Error: These checks failed: {', '.join(failed)}. The table above says how to fix them.")
        raise typer.Exit(USER_ERROR)


@command("settings", COMPUTING, "--recipe gtav-mobilenetv2")
def settings(shared: Shared) -> None:
    """List every setting with its value and meaning, and the built-in recipes."""
    from dpcl_cli.recipes import builtin_recipes, descriptions, values_of

    context = shared.context()
    listing = {"recipe": context.recipe.name, "settings": values_of(context.settings), "descriptions": descriptions()}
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


@command("export", COMPUTING, "--out model.onnx\n  dpcl export --size 512x1024 --int8")
def export(
    shared: Shared,
    out: Annotated[Path | None, option("--out", "FILE", "Default: model.onnx in the run.")] = None,
    seg: options.Seg = None,
    styles: options.Styles = None,
    size: Annotated[str | None, option("--size", "HxW", "Fix the input's height and width. Default: any.")] = None,
    half: Annotated[bool, typer.Option("--half", help="Run the networks in float16, for GPUs.")] = False,
    int8: Annotated[
        bool, typer.Option("--int8", help="Quantise the networks to int8, calibrated on the source.")
    ] = False,
    max_loss: Annotated[
        float, typer.Option("--max-loss", metavar="MIOU", help="The largest drop in mIoU that --int8 may cause.")
    ] = 2.0,
    tiles: options.AsTiles = False,
) -> None:
    """Write the whole model as one ONNX file, and check it against PyTorch."""
    if half and int8:
        raise DpclError("You cannot combine two precisions. Give either --half or --int8.")
    if shared.precision in ("fp16", "bf16") and not half:
        say("--precision has no effect on an export. For float16, add --half.")
    context = shared.context({"runtime.device": "cpu", "runtime.precision": "fp32", "predict.tiles": tiles or None})
    from dpcl_cli.stages.export import export, parse_size

    shape, precision = None if size is None else parse_size(size), "int8" if int8 else "fp16" if half else "fp32"
    shared.show(export(context, out, seg, styles, size=shape, precision=precision, max_loss=max_loss), render.exported)
