"""The commands that end in a table of scores."""

from dpcl_cli.cli import options, render
from dpcl_cli.cli.options import DISTRIBUTED, Shared, command
from dpcl_cli.stages import calls


@command("evaluate", DISTRIBUTED, "--targets cityscapes,bdd,mapillary --tta c+e")
def evaluate(
    shared: Shared,
    targets: options.Targets = None,
    tta: options.Tta = None,
    seg: options.Segs = None,
    styles: options.Styles = None,
    protocol: options.Protocol = None,
    limit: options.Limit = None,
    tiles: options.AsTiles = False,
) -> None:
    """Score a segmenter: per-class IoU and mIoU."""
    scores = calls.evaluate(
        shared.context, targets=targets, tta=tta, seg=seg, styles=styles, protocol=protocol, limit=limit, tiles=tiles
    )
    shared.show(scores, render.evaluation)


@command("run", DISTRIBUTED, "--recipe demo\n  dpcl run --recipe auto --minutes 10")
def run(
    shared: Shared,
    source: options.Source = None,
    backbone: options.Backbone = None,
    weights: options.Weights = None,
    ssdp: options.SsdpOrNone = None,
    targets: options.Targets = None,
    tta: options.Tta = None,
    steps: options.Steps = None,
    minutes: options.Minutes = None,
    start_from: options.Start = None,
    tiles: options.Tiles = None,
) -> None:
    """Run every stage of a recipe, skipping finished stages."""
    flags = {"source": source, "seg.backbone": backbone, "seg.weights": weights, "seg.ssdp": ssdp}
    training = {"seg.start_from": start_from, "seg.tiles": tiles, "seg.steps": steps}
    context = shared.context({**flags, **training, "evaluate.targets": targets, "tta.mode": tta})
    from dpcl_cli.stages.auto import planned
    from dpcl_cli.stages.pipeline import run_pipeline

    shared.show(run_pipeline(planned(context, minutes)), render.evaluation)
