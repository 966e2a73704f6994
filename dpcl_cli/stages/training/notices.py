"""What a segmenter's training says about its sources before it starts."""

from dpcl_cli.data.classes import Palette
from dpcl_cli.data.prepared.sides import why_sides_matter
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.data.prepared.tiles import MAX_PIXEL_RATIO, ground_scales, pixel_sides
from dpcl_cli.progress import say
from dpcl_cli.settings.context import Context


def describe_sources(sources: Sources) -> None:
    """Say what each contributes, since a misspelt class would otherwise pass for a new one."""
    known = (sources.known or Palette(sources.classes)).names
    if new := sources.classes[len(known) :]:
        say(f"New classes: {', '.join(new)}.")
    for dataset, share in zip(sources.datasets, sources.shares, strict=True):
        line = f"{dataset.name} gives {share:.0%} of the samples, from {len(dataset.training_frames()):,} images"
        line += "." if dataset.splits.get("val") else ", with none held out for validation."
        if unlisted := ", ".join(sources.classes[index] for index in sources.unlisted(dataset)):
            line += f" It does not label {unlisted}"
            if sources.in_background(dataset).any():
                line += ", so its background may cover those pixels."
            else:
                line += ". If another class covers those pixels, prepare it again with --rename CLASS=background."
        say(line)


def describe_tiles(context: Context, sources: Sources) -> None:
    if isinstance(sources.depth, tuple):
        say("All tiles, and later the scenes, are stretched from {:g} to {:g}.".format(*sources.depth))
    for dataset, scale in zip(sources.datasets, ground_scales(sources), strict=True):
        if (sides := pixel_sides(dataset)) and max(sides) > MAX_PIXEL_RATIO * min(sides):
            say(
                f"Warning: the pixels of {dataset.name} measure from {min(sides):.2g} to {max(sides):.2g} m, but all "
                "its tiles are resized by one factor. Prepare a dataset for each size, and name them all with --source."
            )
        if scale != 1 and not context.settings.per_source.scales:
            say(f"{dataset.name} is resized by a further {scale:g}, so that all sources have pixels of one size.")


def warn_of_mirroring(context: Context, sources: Sources) -> None:
    flips = {"seg.crop.flip": context.settings.seg.crop.flip, "predict.flip": context.settings.predict.flip}
    if any(flips.values()) and (evidence := why_sides_matter(sources.datasets)):
        cure = " ".join(f"--set {key}=false" for key, is_on in flips.items() if is_on)
        say(f"Warning: this recipe mirrors images, but left and right matter: {evidence}. Add {cure}.")
