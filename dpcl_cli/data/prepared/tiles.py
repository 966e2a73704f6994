"""What a dataset's files say about the size of their pixels."""

from statistics import median

from dpcl_cli.data.files.scenes import Header, read_header
from dpcl_cli.data.prepared.dataset import Dataset, evenly_spread

PEEKS = 16


def states_pixel_size(dataset: Dataset) -> bool:
    """Whether most of its files are georeferenced, or have a microscope's scale."""
    headers = _headers(dataset)
    return 2 * sum(header.states_pixel_size for header in headers) > len(headers)


def pixel_metres(dataset: Dataset) -> float | None:
    """The side of its typical pixel on the ground."""
    sides = [header.pixel_metres for header in _headers(dataset) if header.pixel_metres]
    return median(sides) if sides else None


def _headers(dataset: Dataset) -> list[Header]:
    frames = evenly_spread(dataset.training_frames(), PEEKS)
    return list(filter(None, (read_header(dataset.root / frame.image) for frame in frames)))
