"""The commands that fill a run: datasets, projectors, centres and segmenters."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from dpcl_cli.cli import options, render
from dpcl_cli.cli.options import COMPUTING, DISTRIBUTED, Shared, command, option
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.stages import calls

KINDS = (
    "gtav, cityscapes, bdd, mapillary, synthia, acdc, folder (your own data, or a tool's export) or demo (generated)."
)


@command(
    "prepare",
    COMPUTING,
    "gtav /data/gtav\n  dpcl prepare folder farm --images '*/rgb' --labels '*/seg' --classes soil,crop,weed",
)
def prepare(
    shared: Shared,
    kind: Annotated[str, typer.Argument(metavar="KIND", help=KINDS)],
    path: Annotated[Path | None, typer.Argument(metavar="PATH", help="The dataset's folder, or its parent.")] = None,
    name: Annotated[
        str | None, option("--as", "NAME", "The dataset's name in the run. Default: KIND, or the folder's name.")
    ] = None,
    images: Annotated[
        str | None, option("--images", "PATTERN", "The images within PATH: a folder, or a pattern such as '*/rgb'.")
    ] = None,
    labels: Annotated[
        str | None, option("--labels", "PATTERN", "The masks within PATH: a folder, or a pattern such as '*_mask.png'.")
    ] = None,
    classes: Annotated[
        str | None, option("--classes", "A,B", "Class names, from the lowest mask value to the highest.")
    ] = None,
    encoding: Annotated[
        str | None,
        option("--encoding", "NAME|MAP", "What mask values mean: train-ids, '{1: soil}', etc. Default: detect."),
    ] = None,
    rename: Annotated[
        str | None, option("--rename", "OLD=NEW,...", "Rename or merge classes. OLD=ignore leaves one out.")
    ] = None,
    skip_empty: Annotated[bool, typer.Option("--skip-empty", help="Leave out images that are all background.")] = False,
    exif: Annotated[
        str | None,
        option("--exif", "HOW", "How masks fit rotated photos: upright, stretched or stored. Default: detect."),
    ] = None,
    snap: Annotated[bool, typer.Option("--snap", help="Assign unknown mask values to the nearest class.")] = False,
    bands: options.Bands = None,
    split_files: Annotated[
        list[Path] | None, option("--split-file", "FILE", "A split: GTAV's split.mat, or a list of image names.")
    ] = None,
    val_share: Annotated[
        float | None,
        option("--val-share", "SHARE", "Share of the images to use for validation, if the dataset has no split."),
    ] = None,
) -> None:
    """Find, check and index a dataset."""
    summary = calls.prepare(
        shared.context(),
        shared.run_option,
        kind,
        path,
        name=name,
        images=images,
        labels=labels,
        classes=classes,
        encoding=encoding,
        rename=rename,
        skip_empty=skip_empty,
        exif=exif,
        snap=snap,
        bands=bands,
        split_files=split_files or (),
        val_share=val_share,
    )
    shared.show(summary, render.dataset)


@command("train-ssdp", DISTRIBUTED, "--source gtav --steps 120000")
def train_ssdp(shared: Shared, source: options.Source = None, steps: options.Steps = None) -> None:
    """Train the projector (SSDP, self-supervised source domain projection), which gives images the source's style."""
    context = shared.context({"source": source, "ssdp.steps": steps})
    from dpcl_cli.stages.train_ssdp import train_ssdp

    shared.show(calls.describe_version(train_ssdp(context)), render.version)


@command("cluster-styles", DISTRIBUTED, "--ssdp v1 --clusters 10")
def cluster_styles(
    shared: Shared,
    ssdp: options.Ssdp = None,
    clusters: Annotated[int | None, option("--clusters", "N", "Number of style centres.")] = None,
    source: options.Source = None,
) -> None:
    """Cluster the styles of the source dataset, to give the projector its style centres."""
    context = shared.context({"source": source, "seg.ssdp": ssdp, "styles.clusters": clusters})
    from dpcl_cli.stages.cluster_styles import cluster_styles
    from dpcl_cli.stages.train_ssdp import ensure_projector

    if (projector := ensure_projector(context)) is None:
        raise DpclError("These settings use no projector, so there are no styles to cluster. Name one with --ssdp.")
    shared.show(calls.describe_version(cluster_styles(context, projector)), render.version)


@command("train-seg", DISTRIBUTED, "--backbone mobilenetv2")
def train_seg(
    shared: Shared,
    backbone: options.Backbone = None,
    weights: options.Weights = None,
    source: options.Source = None,
    steps: options.Steps = None,
    ssdp: options.SsdpOrNone = None,
    minutes: options.Minutes = None,
    start_from: options.Start = None,
    tiles: options.Tiles = None,
) -> None:
    """Train the segmenter. Missing earlier stages are run first."""
    segmenter = calls.train_seg(
        shared.context,
        backbone=backbone,
        weights=weights,
        source=source,
        steps=steps,
        ssdp=ssdp,
        minutes=minutes,
        start_from=start_from,
        tiles=tiles,
    )
    shared.show(segmenter, render.version)


@command("import", COMPUTING, "projector.pth --mean-centres mean.pth --variance-centres var.pth")
def import_(
    shared: Shared,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The authors' projector or full checkpoint.")],
    mean_centres: Annotated[Path | None, option("--mean-centres", "FILE", "The authors' file of mean centres.")] = None,
    variance_centres: Annotated[
        Path | None, option("--variance-centres", "FILE", "The authors' file of variance centres.")
    ] = None,
    out: Annotated[Path | None, option("--out", "DIR", "The run to import into; the same as --run.")] = None,
) -> None:
    """Import checkpoints of the DPCL authors' code. No code in the files is executed."""
    if out and shared.run_option and out != shared.run:
        say(f"Warning: --out and --run both name the run. Using '{out}' and ignoring '{shared.run}'.")
    context = replace(shared, run=out or shared.run).context()
    from dpcl_cli.stages.import_checkpoint import import_checkpoint

    shared.show(import_checkpoint(context, file, mean_centres, variance_centres), render.imported)
