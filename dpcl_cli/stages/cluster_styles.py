"""The style centres. Each source gets its own, and an image takes the nearest of all."""

import warnings
from typing import NamedTuple

import numpy as np
import torch

from dpcl_cli.config import PerSource
from dpcl_cli.data.files.images import resize_image
from dpcl_cli.data.files.pictures import contact_sheet, write_picture
from dpcl_cli.data.prepared.dataset import Dataset, Frame, evenly_spread
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.engine.hardware.compute import to_signed
from dpcl_cli.engine.weights.checkpoints import serialise_tensors
from dpcl_cli.errors import DpclError
from dpcl_cli.method.projection import encode
from dpcl_cli.method.style import Style, style_of
from dpcl_cli.progress import progress_bar, say
from dpcl_cli.recipes import Values
from dpcl_cli.runs.files import write_bytes
from dpcl_cli.runs.lineage import styles_for, styles_of
from dpcl_cli.runs.versions import CENTRES, Version, named_version
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.choosing.projector_version import newest_suitable
from dpcl_cli.stages.source import open_sources
from dpcl_cli.stages.versions.loading import load_projector, settings_of
from dpcl_cli.stages.versions.producing import Outcome, produce, source_reference

EXAMPLES_PER_CLUSTER = 3


class Cluster(NamedTuple):
    source: Dataset
    centre: Style
    size: int
    examples: list[Frame]


def cluster_styles(context: Context, projector: Version) -> Version:
    context = _for_own_source(context, projector)
    sources = open_sources(context)

    # An imported projector does not say how its frames were resized, so the recipe does.
    resizing = context.differences("ssdp.bicubic") if "imported" in projector.record["inputs"] else {}

    def work(version: Version) -> Outcome:
        styles = [(each, _frame_styles(context, projector, each, bool(resizing))) for each in sources.datasets]
        return context.world.on_main(
            lambda: _write(version, sources, [cluster for each in styles for cluster in _cluster(context, *each)])
        )

    inputs = {"source": source_reference(sources), "ssdp": projector.reference}
    return produce(context, "styles", context.differences("styles.", "seed") | resizing, inputs, work)


def _for_own_source(context: Context, projector: Version) -> Context:
    """The projector's source is clustered, unless the command names one or fine-tunes on others."""
    own = projector.record["inputs"].get("source", {}).get("dataset", "")
    is_chosen = "source" in context.overrides or context.settings.seg.start_from != "none"
    if is_chosen or own == context.settings.source or not {*own.split(",")} <= context.run.datasets().keys():
        return context
    if context.settings.source:  # the recipe's values for each source are meant for those
        unset: Values = {f"per_source.{key}": [] for key in PerSource.model_fields}
        context = context.with_overrides(unset | context.overrides)
    return context.with_overrides({"source": own})


def _measured(context: Context, source: Dataset) -> list[Frame]:
    frames = source.training_frames()
    return evenly_spread(frames, context.settings.styles.frames or len(frames))


def _frame_styles(context: Context, version: Version, source: Dataset, bicubic: bool) -> np.ndarray:
    """The means and the variances of the frames: 2 × frames × channels."""
    compute, settings, frames = context.world.compute, settings_of(version).ssdp, _measured(context, source)
    projector = load_projector(version, compute)

    def load(frame: Frame) -> np.ndarray:
        return resize_image(
            source.read_image(frame), (settings.frame_height, settings.frame_width), bicubic or settings.bicubic
        )

    def measure(pixels: np.ndarray) -> np.ndarray:
        with compute.autocast():
            features = encode(projector, to_signed(compute.upload(pixels[None])))
        return torch.cat(style_of(features)).cpu().numpy()

    styles = []
    with progress_bar("cluster-styles", len(frames), "frame") as bar:
        for style in context.world.map(load, measure, frames):
            styles.append(style)
            bar.update()
    return np.stack(styles, 1)


def _cluster(context: Context, source: Dataset, styles: np.ndarray) -> list[Cluster]:
    from sklearn.cluster import KMeans  # takes a second to import
    from sklearn.exceptions import ConvergenceWarning

    means, variances = styles
    count = min(context.settings.styles.clusters, len(means))
    if count < context.settings.styles.clusters:
        say(f"{source.name} has only {count} training images, so there are {count} centres.")
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # equal frames give equal centres
        by_mean, by_variance = (
            KMeans(count, n_init=10, random_state=context.settings.seed).fit(rows.astype(np.float64))
            for rows in (means, variances)
        )
    centres = Style(*(torch.from_numpy(fitted.cluster_centers_).float() for fitted in (by_mean, by_variance)))
    frames, distances = _measured(context, source), by_mean.transform(means.astype(np.float64))
    clusters = []
    for number, centre in enumerate(zip(*centres, strict=True)):
        members = np.flatnonzero(by_mean.labels_ == number)
        nearest = [frames[index] for index in members[distances[members, number].argsort()[:EXAMPLES_PER_CLUSTER]]]
        clusters.append(Cluster(source, Style(*centre), len(members), nearest))
    return clusters


def _write(version: Version, sources: Sources, clusters: list[Cluster]) -> Outcome:
    centres = Style(*map(torch.stack, zip(*(cluster.centre for cluster in clusters), strict=True)))
    write_bytes(version.path / CENTRES, serialise_tensors(centres._asdict()))
    for number, cluster in enumerate(clusters):
        if cluster.examples:
            sheet = contact_sheet([[cluster.source.read_image(frame) for frame in cluster.examples]])
            write_picture(version.path / "samples" / f"cluster-{number}.jpg", sheet)
    sizes = [cluster.size for cluster in clusters]
    examples = [[frame.image for frame in cluster.examples] for cluster in clusters]
    result = {"clusters": len(clusters), "frames": sum(sizes), "sizes": sizes, "examples": examples}
    if not sources.is_plain:
        result["sources"] = [cluster.source.name for cluster in clusters]
    return Outcome(result, (CENTRES,))


def ensure_styles(context: Context, projector: Version | None, sources: Sources | None = None) -> Version | None:
    """The newest suitable centres of a projector, or None if it uses none."""
    if projector is None or not settings_of(projector).ssdp.restyle:
        return None
    candidates = styles_for(projector)
    if sources and not sources.is_plain:
        context = context.with_overrides({"source": sources.name})
        candidates = [each for each in styles_of(projector) if each.input_hash("source") == sources.hash]
    if version := newest_suitable(context, candidates):
        return version
    if not context.is_exact:
        say(f"{projector} has no style centres for these settings yet, so running cluster-styles first.")
    return cluster_styles(context, projector)


def choose_styles(
    context: Context, projector: Version | None, name: str | None, segmenter: Version | None = None
) -> Version | None:
    """The named centres, else the projector's newest, with those that suit the recipe first."""
    if name is None:
        own = styles_for(projector, segmenter) if projector else []
        if suitable := newest_suitable(context, own):
            return suitable
        return own[-1] if own and "styles.clusters" not in context.overrides else ensure_styles(context, projector)
    version = named_version(context.run, "styles", name)
    if projector is None or version not in styles_of(projector):
        raise DpclError(f"{version} belongs to another projector. Leave --styles out, or see `dpcl status`.")
    return version
