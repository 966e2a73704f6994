"""The commands that take image files."""

from pathlib import Path
from typing import Annotated

import typer

from dpcl_cli.cli import options, render
from dpcl_cli.cli.options import COMPUTING, DISTRIBUTED, Shared, command, option
from dpcl_cli.errors import DpclError

PATHS_HELP = "Image files, or folders to search for them."
Paths = Annotated[list[Path], typer.Argument(metavar="PATH", help=PATHS_HELP)]
Height = Annotated[int | None, option("--height", "N", "Resize images to this height for the network.")]


@command("predict", COMPUTING, "photos/ --out predictions --tta c+e\n  dpcl predict drive.mp4 --every 5")
def predict(
    shared: Shared,
    paths: Annotated[list[Path], typer.Argument(metavar="PATH", help="Images, videos, or folders to search for them.")],
    out: Annotated[
        Path | None,
        option("--out", "DIR", "The folder for the results. Default: predictions, or drafts with --format."),
    ] = None,
    tta: options.Tta = None,
    seg: options.Segs = None,
    styles: options.Styles = None,
    height: Height = None,
    tiles: options.AsTiles = False,
    bands: options.Bands = None,
    label_ids: Annotated[
        bool, typer.Option("--label-ids", help="Write label ids for Cityscapes' test server.")
    ] = False,
    every: Annotated[
        int, typer.Option("--every", metavar="N", min=1, max=10**6, help="Use every Nth frame of a video.")
    ] = 1,
    frame_labels: Annotated[
        bool, typer.Option("--frame-labels", help="Also write a mask for each video frame.")
    ] = False,
    confidence_maps: Annotated[
        bool, typer.Option("--confidence-maps", help="Also write each pixel's confidence, as a grey PNG.")
    ] = False,
    min_confidence: Annotated[
        float, option("--min-confidence", "P", "Leave pixels unlabelled if their confidence is below P (0 to 1).")
    ] = 0,
    pick: Annotated[
        int | None, typer.Option("--pick", metavar="N", min=1, help="Write only the N frames most worth labelling.")
    ] = None,
    format: Annotated[
        str | None,
        option("--format", "labelme|coco|cvat|masks", "Write draft labels to correct in an annotation tool."),
    ] = None,
) -> None:
    """Segment images and videos, and write masks and colour overlays."""
    flags = {"predict.height": height, "predict.tiles": tiles or None, "predict.bands": bands}
    context = shared.context({"tta.mode": tta, **flags})
    from dpcl_cli.stages.media.frame_writer import PredictOptions
    from dpcl_cli.stages.predict import predict

    wanted = PredictOptions(
        out=out or Path("drafts" if format else "predictions"),
        label_ids=label_ids,
        every=every,
        frame_labels=frame_labels,
        confidence_maps=confidence_maps,
        min_confidence=min_confidence,
        pick=pick,
        format=format and format.lower(),
    )
    shared.show(predict(context, paths, seg, styles, wanted), render.images)


@command("project", COMPUTING, "img.png --out projections")
def project(
    shared: Shared,
    paths: Paths,
    out: options.Out = Path("projections"),
    ssdp: options.Ssdp = None,
    styles: options.Styles = None,
) -> None:
    """Convert images to the source's style, and write before-and-after pictures."""
    context = shared.context()
    from dpcl_cli.stages.project import project

    shared.show(project(context, paths, out, ssdp, styles), render.images)


@command("tta", DISTRIBUTED, "img.png --mode c+e\n  dpcl tta --targets cityscapes --mode c,tent --steps 3")
def tta(
    shared: Shared,
    paths: Annotated[list[Path] | None, typer.Argument(metavar="PATH", help=PATHS_HELP)] = None,
    targets: options.Targets = None,
    mode: Annotated[
        str | None,
        option("--mode", "c|e|c+e|tent", "The adaptation mode. With --targets, a list of modes (default: all)."),
    ] = None,
    steps: Annotated[int | None, option("--steps", "N", "Gradient steps per image.")] = None,
    out: options.Out = Path("adaptations"),
    seg: options.Segs = None,
    styles: options.Styles = None,
    protocol: options.Protocol = None,
    limit: options.Limit = None,
    height: Height = None,
) -> None:
    """Show what test-time adaptation changes, in images or in scores."""
    if bool(paths) == bool(targets):
        raise DpclError("Give either images, as in `dpcl tta img.png`, or datasets, as in `dpcl tta --targets bdd`.")
    flags = {"evaluate.targets": targets, "evaluate.protocol": protocol, "evaluate.limit": limit}
    context = shared.context({**flags, "tta.steps": steps, "predict.height": height})
    from dpcl_cli.stages.tta import adapt_images, compare_modes, parse_modes

    if not paths:
        shared.show(compare_modes(context, parse_modes(mode), seg, styles), render.adaptation)
    elif context.world.size > 1:
        raise DpclError("Image files are adapted on one device. Leave --devices out.")
    else:
        shared.show(adapt_images(context, paths, out, parse_modes(mode), seg, styles), render.images)
