"""One pass over a pair of files that learns all there is to know, whatever their encoding turns out to be."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dpcl_cli.data.classes import IGNORE
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.images import UnusableFile, decode_image, orient, resize_image, resize_label
from dpcl_cli.data.files.labels import Form, RawLabel, Symbol, decode_label, moments
from dpcl_cli.data.prepared.stamps import Stamp, read_stamped

ASPECT_TOLERANCE = 0.02
MAX_LABEL_COLORS = 4096


@dataclass(frozen=True)
class Scan:
    image: Stamp
    label: Stamp
    height: int
    width: int
    orientation: int  # the EXIF orientation to apply: the file's own, or 1 where the label fits the stored pixels
    resized: bool
    form: Form
    symbols: list[tuple[Symbol, int]]  # each with its pixel count, at the label's size
    moments: list[list[int]]  # as `labels.moments` at the image's size, with the value's place in `symbols` first

    def class_pixels(self, encoding: Encoding) -> Counter[int]:
        counts: Counter[int] = Counter()
        for symbol, count in self.symbols:
            if (index := encoding.class_of(symbol)) != IGNORE:
                counts[index] += count
        return counts

    def centroids(self, encoding: Encoding) -> list[list[int]]:
        """Class, y and x of the centre of each class in each tile."""
        classes = [encoding.class_of(symbol) for symbol, _ in self.symbols]
        totals: dict[tuple[int, int], tuple[int, int, int]] = {}
        for place, tile, count, y, x in self.moments:
            before = totals.get((classes[place], tile), (0, 0, 0))
            totals[classes[place], tile] = before[0] + count, before[1] + y, before[2] + x
        return [[index, y // n, x // n] for (index, _), (n, y, x) in sorted(totals.items()) if index != IGNORE]


def scan_pair(root: Path, image_name: str, label_name: str) -> Scan:
    """Raises `UnusableFile` for a pair that must be skipped."""
    content, label_stamp = read_stamped(root, label_name)
    label = decode_label(content, root / label_name)
    content, image_stamp = read_stamped(root, image_name)
    stored, exif_orientation = decode_image(content, root / image_name)
    orientation = _fitting_orientation(stored, exif_orientation, label, root / image_name)
    height, width = stored.shape[1::-1] if orientation >= 5 else stored.shape[:2]

    rows = moments(label.pixels)
    values, places = np.unique(rows[:, 0], return_inverse=True)
    if len(values) > MAX_LABEL_COLORS:
        raise UnusableFile(root / label_name, f"it has {len(values):,} colours, as a photo has and a label has not")
    counts = np.bincount(places, rows[:, 2]).astype(np.int64)
    if resized := label.pixels.shape != (height, width):
        rows = moments(resize_label(label.pixels, (height, width)))
    rows[:, 0] = np.searchsorted(values, rows[:, 0])
    symbols = list(zip(map(label.symbol, values.tolist()), counts.tolist(), strict=True))
    return Scan(image_stamp, label_stamp, height, width, orientation, resized, label.form, symbols, rows.tolist())


def _fitting_orientation(stored: np.ndarray, exif_orientation: int, label: RawLabel, path: Path) -> int:
    """Labelling tools differ on whether they heed EXIF. The label's shape tells, or failing that its outlines."""
    (height, width), (label_height, label_width) = stored.shape[:2], label.pixels.shape
    fitting = [
        orientation
        for orientation in dict.fromkeys((exif_orientation, 1))
        if abs((height / width if orientation >= 5 else width / height) * label_height / label_width - 1)
        <= ASPECT_TOLERANCE
    ]
    if not fitting:
        raise UnusableFile(path, f"the image is {width}×{height} and its label {label_width}×{label_height}")
    if len(fitting) == 1:
        return fitting[0]
    return max(fitting, key=lambda orientation: _contrast_at_outlines(orient(stored, orientation), label.pixels))


def _contrast_at_outlines(image: np.ndarray, label: np.ndarray) -> int:
    size = (min(256, label.shape[0]), min(256, label.shape[1]))
    small, regions = resize_image(image, size).astype(np.int16), resize_label(label, size)
    return sum(int(np.abs(np.diff(small, axis=axis))[np.diff(regions, axis=axis) != 0].sum()) for axis in (0, 1))
