"""What a dataset's files say about the size of their pixels, and the values that its tiles have in common."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from statistics import median

import numpy as np

from dpcl_cli.data.files.bands import Bands
from dpcl_cli.data.files.depth import Limits, limits_of
from dpcl_cli.data.files.images import decode_image, read_file
from dpcl_cli.data.files.scenes import Header, read_header
from dpcl_cli.data.prepared.dataset import Dataset, Frame, evenly_spread
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.data.prepared.stamps import Stamp

PEEKS = 16
MAX_PIXEL_RATIO = 1.5  # of two pixels' sides, up to which a model takes them for equal
MEASURED_FRAMES, MEASURED_PIXELS, VALUES_PER_FRAME = 128, 2**25, 2**14


def states_pixel_size(dataset: Dataset) -> bool:
    """Whether most of its files are georeferenced, or have a microscope's scale."""
    return _most([bool(each.georeference) or each.has_microscope_scale for each in _headers(dataset)])


def pixel_sides(dataset: Dataset, frames: list[Frame] | None = None) -> list[float]:
    """In metres on the ground, of some of its frames: by default, of those for training."""
    return [header.pixel_metres for header in _headers(dataset, frames) if header.pixel_metres]


def pixel_metres(sources: Sources) -> float | None:
    """The side of the largest source's typical pixel, or of the first source's that tells it."""
    return next(map(median, filter(None, map(pixel_sides, (sources.largest, *sources.datasets)))), None)


def ground_scales(sources: Sources) -> list[float]:
    """For each source, the factor that brings its pixels to the size of `pixel_metres`."""
    wanted = pixel_metres(sources)
    ratios = [median(sides) / wanted if sides and wanted else 1 for sides in map(pixel_sides, sources.datasets)]
    return [min(max(round(ratio, 2), 0.05), 8) for ratio in ratios]


def shared_limits(dataset: Dataset) -> Limits | None:
    """One stretch for all georeferenced tiles beyond 8 bits. By its own, a lake's noise would fill the whole range.

    A microscope's images keep their own, since their exposure varies.
    """
    if dataset.depth == "auto" or not _most([bool(header.georeference) for header in _headers(dataset)]):
        return None
    frames = dataset.training_frames()
    count = min(max(MEASURED_PIXELS // (frames[0].height * frames[0].width), 1), MEASURED_FRAMES)
    files = tuple(frame.image_file for frame in evenly_spread(frames, count))
    return _pooled_limits(dataset.root, files, dataset.bands, dataset.depth == "stretch")


@lru_cache
def _pooled_limits(root: Path, files: tuple[Stamp, ...], bands: Bands, are_faint: bool) -> Limits | None:
    """Integers that fill their type's range have one scale already."""
    rng, samples = np.random.default_rng(0), []
    for path in (root / file.path for file in files):
        values = decode_image(read_file(path), path, bands).rows.known
        if values.dtype.kind == "f" or (are_faint and values.dtype != np.uint8):
            samples.append(rng.choice(values.ravel(), VALUES_PER_FRAME))
    low, high = limits_of(np.concatenate(samples)) if samples else (0, 0)
    return (low, high) if high > low else None


def _most(votes: Sequence[bool]) -> bool:
    return 2 * sum(votes) > len(votes)


def _headers(dataset: Dataset, frames: list[Frame] | None = None) -> list[Header]:
    frames = evenly_spread(frames or dataset.training_frames(), PEEKS)
    return list(filter(None, (read_header(dataset.root / frame.image) for frame in frames)))
