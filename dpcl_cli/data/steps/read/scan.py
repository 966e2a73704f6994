"""One pass over a pair of files that learns all there is to know, whatever their encoding turns out to be."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpcl_cli.data.annotations.interface import Pair
from dpcl_cli.data.classes import IGNORE
from dpcl_cli.data.description import Exif
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.bands import Bands
from dpcl_cli.data.files.images import UnusableFile, decode_image, read_file, resize_label
from dpcl_cli.data.files.labels import Form, Symbol, decode_label, edge_values, is_blurred, moments
from dpcl_cli.data.prepared.stamps import Stamp, read_stamped
from dpcl_cli.data.related.thumbnails import BLANK, Sketch, make_thumbnail

ASPECT_TOLERANCE = 0.02
MAX_LABEL_COLORS = 4096
BLANK_LEVELS = 2
ALPHA_PEEKS = 64


class Decoding(NamedTuple):
    """How a dataset's files are decoded."""

    from_alpha: bool
    lossy: bool  # JPEG is allowed, since stray values will be snapped
    bands: Bands = None


@dataclass(frozen=True)
class Scan:
    image: Stamp
    label: Stamp
    height: int
    width: int
    orientation: int  # the EXIF orientation to apply: the file's own, or 1 where the label fits the stored pixels
    exif: Exif | None  # the pair's, by which that was chosen
    resized: bool
    form: Form
    symbols: list[tuple[Symbol, int]]  # each with its pixel count, at the label's size
    moments: list[list[int]]  # as `labels.moments` at the image's size, with the value's place in `symbols` first
    solid: list[bool]  # for each symbol, whether it fills a region and does not merely line the edges of others
    is_blurred: bool
    is_blank: bool
    is_faint: bool | None  # None for an image of 8 bits
    pages: int
    thumbnail: str
    unread_bands: int
    has_gaps: bool
    decoding: Decoding

    @property
    def sketch(self) -> Sketch:
        return Sketch(self.image.path, self.image.sha256, (self.height, self.width), self.thumbnail)

    @property
    def has_255(self) -> bool:
        return any(value == IGNORE for (value, _), _ in self.symbols)

    def centroids(self, encoding: Encoding) -> list[list[int]]:
        """Class, y and x of the centre of each class in each tile."""
        classes = [encoding.class_of(symbol) for symbol, _ in self.symbols]
        totals: dict[tuple[int, int], tuple[int, int, int]] = {}
        for place, tile, count, y, x in self.moments:
            before = totals.get((classes[place], tile), (0, 0, 0))
            totals[classes[place], tile] = before[0] + count, before[1] + y, before[2] + x
        return [[index, y // n, x // n] for (index, _), (n, y, x) in sorted(totals.items()) if index != IGNORE]


def scan_pair(root: Path, decoding: Decoding, pair: Pair) -> Scan:
    """Raises `UnusableFile` for a pair that must be skipped."""
    content, label_stamp = read_stamped(root, pair.label)
    label = decode_label(content, root / pair.label, from_alpha=decoding.from_alpha, lossy=decoding.lossy)
    content, image_stamp = read_stamped(root, pair.image)
    image = decode_image(content, root / pair.image, decoding.bands)
    if image.rows.valid is not None and not image.rows.valid.any():
        raise UnusableFile(root / pair.image, "all of its pixels are marked as no data")
    stored = image.pixels("stretch")
    orientation = fitting_orientation(stored, image.orientation, label.pixels, pair.exif, root / pair.image)
    height, width = stored.shape[1::-1] if orientation >= 5 else stored.shape[:2]

    rows = moments(label.pixels)
    values, places = np.unique(rows[:, 0], return_inverse=True)
    if len(values) > MAX_LABEL_COLORS:
        raise UnusableFile(
            root / pair.label, f"it has {len(values):,} colours, so it looks like a photo and not a mask"
        )
    counts = np.bincount(places, rows[:, 2]).astype(np.int64)
    if resized := label.pixels.shape != (height, width):
        rows = moments(resize_label(label.pixels, (height, width)))
    rows[:, 0] = np.searchsorted(values, rows[:, 0])
    symbols = list(zip(map(label.symbol, values.tolist()), counts.tolist(), strict=True))
    on_edges = np.bincount(np.searchsorted(values, edge_values(label.pixels)), minlength=len(values))
    is_blank = _is_blank(stored[::8, ::8]) and _is_blank(stored)
    return Scan(
        image=image_stamp,
        label=label_stamp,
        height=height,
        width=width,
        orientation=orientation,
        exif=pair.exif,
        resized=resized,
        form=label.form,
        symbols=symbols,
        moments=rows.tolist(),
        solid=(2 * on_edges <= counts).tolist(),
        is_blurred=is_blurred(label.pixels),
        is_blank=is_blank,
        is_faint=image.is_faint,
        pages=image.pages,
        thumbnail=BLANK if is_blank else make_thumbnail(stored),
        unread_bands=image.unread_bands,
        has_gaps=image.rows.has_gaps,
        decoding=decoding,
    )


def _is_blank(pixels: np.ndarray) -> bool:
    return bool(np.ptp(pixels, axis=(0, 1)).max() <= BLANK_LEVELS)


def spread(pairs: Sequence[Pair], limit: int) -> list[Pair]:
    """A limited sample, spread evenly over the dataset."""
    return list(pairs[:: math.ceil(len(pairs) / limit) or 1])


def is_in_alpha(root: Path, pairs: Sequence[Pair]) -> bool:
    """Labels are read from their alpha channel if a sample of them has shapes but only one colour."""
    colors, has_shapes = set(), False
    for path in (root / pair.label for pair in spread(pairs, ALPHA_PEEKS)):
        with suppress(UnusableFile):
            label, alpha = (decode_label(read_file(path), path, from_alpha=each) for each in (False, True))
            colors |= {label.symbol(int(value))[1] for value in (label.pixels.min(), label.pixels.max())}
            has_shapes |= bool(np.ptp(alpha.pixels))
            if len(colors) > 1:
                break
    return has_shapes and len(colors) == 1


def fitting_orientation(stored: np.ndarray, own: int, label: np.ndarray, exif: Exif | None, path: Path) -> int:
    """The image's `own` orientation, or 1 to leave it as it is stored. The label's shape decides what `exif` leaves."""
    (height, width), (label_height, label_width) = stored.shape[:2], label.shape
    fitting = [
        orientation
        for orientation in dict.fromkeys((own, 1))
        if abs((height / width if orientation >= 5 else width / height) * label_height / label_width - 1)
        <= ASPECT_TOLERANCE
    ]
    if not fitting:
        raise UnusableFile(path, f"the image is {width}×{height} and its label {label_width}×{label_height}")
    return {None: fitting[0], "stored": fitting[-1]}.get(exif, own)
