"""The source's style centres."""

import warnings

import numpy as np
import torch

from dpcl_cli.data.files.images import resize_image
from dpcl_cli.data.files.pictures import contact_sheet, write_picture
from dpcl_cli.data.prepared.dataset import Dataset, Frame, evenly_spread
from dpcl_cli.engine.hardware.compute import to_signed
from dpcl_cli.engine.weights.checkpoints import serialise_tensors
from dpcl_cli.errors import DpclError
from dpcl_cli.method.projection import encode
from dpcl_cli.method.style import Style, style_of
from dpcl_cli.progress import progress_bar, say
from dpcl_cli.runs.files import write_bytes
from dpcl_cli.runs.lineage import styles_of
from dpcl_cli.runs.versions import CENTRES, Version, named_version
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.choosing.projector_version import newest_suitable
from dpcl_cli.stages.source import open_source
from dpcl_cli.stages.versions.loading import load_projector, settings_of
from dpcl_cli.stages.versions.producing import Outcome, dataset_reference, produce

EXAMPLES_PER_CLUSTER = 3


def cluster_styles(context: Context, projector: Version) -> Version:
    own_source = projector.record["inputs"].get("source", {}).get("dataset")
    if own_source in context.run.datasets() and "source" not in context.overrides:
        context = context.with_overrides({"source": own_source})
    source = open_source(context)

    # An imported projector does not say how its frames were resized, so the recipe does.
    resizing = context.differences("ssdp.bicubic") if "imported" in projector.record["inputs"] else {}

    def work(version: Version) -> Outcome:
        means, variances = _frame_styles(context, projector, source, bool(resizing))
        return context.world.on_main(lambda: _cluster(context, version, source, means, variances))

    inputs = {"source": dataset_reference(source), "ssdp": projector.reference}
    return produce(context, "styles", context.differences("styles.", "seed") | resizing, inputs, work)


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


def _cluster(context: Context, version: Version, source: Dataset, means: np.ndarray, variances: np.ndarray) -> Outcome:
    from sklearn.cluster import KMeans  # takes a second to import
    from sklearn.exceptions import ConvergenceWarning

    count = min(context.settings.styles.clusters, len(means))
    if count < context.settings.styles.clusters:
        say(f"The source has only {count} training frames, so there are {count} centres.")
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # equal frames give equal centres
        by_mean, by_variance = (
            KMeans(count, n_init=10, random_state=context.settings.seed).fit(rows.astype(np.float64))
            for rows in (means, variances)
        )
    centres = Style(*(torch.from_numpy(fitted.cluster_centers_).float() for fitted in (by_mean, by_variance)))
    write_bytes(version.path / CENTRES, serialise_tensors(centres._asdict()))

    frames, distances = _measured(context, source), by_mean.transform(means.astype(np.float64))
    examples = []
    for cluster in range(count):
        members = np.flatnonzero(by_mean.labels_ == cluster)
        nearest = [frames[index] for index in members[distances[members, cluster].argsort()[:EXAMPLES_PER_CLUSTER]]]
        examples.append([frame.image for frame in nearest])
        if nearest:
            sheet = contact_sheet([[source.read_image(frame) for frame in nearest]])
            write_picture(version.path / "samples" / f"cluster-{cluster}.jpg", sheet)
    sizes = np.bincount(by_mean.labels_, minlength=count).tolist()
    return Outcome({"clusters": count, "frames": len(frames), "sizes": sizes, "examples": examples}, (CENTRES,))


def ensure_styles(context: Context, projector: Version | None) -> Version | None:
    """The newest suitable centres of a projector, or None if it uses none."""
    if projector is None or not settings_of(projector).ssdp.restyle:
        return None
    if version := newest_suitable(context, styles_of(projector)):
        return version
    if not context.is_exact:
        say(f"{projector} has no such style centres yet, so running cluster-styles first.")
    return cluster_styles(context, projector)


def choose_styles(context: Context, projector: Version | None, name: str | None) -> Version | None:
    """The named centres, else the projector's newest, with those that suit the recipe first."""
    own = styles_of(projector) if projector else []
    if name is None:
        if own and "styles.clusters" not in context.overrides:
            return newest_suitable(context, own) or own[-1]
        return ensure_styles(context, projector)
    if (version := named_version(context.run, "styles", name)) not in own:
        raise DpclError(f"{version} belongs to another projector. Leave --styles out, or see `dpcl status`.")
    return version
