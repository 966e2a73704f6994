"""Scenes: images that are read a few rows at a time, since they may be too large for the memory."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import Image

from dpcl_cli.data.files.bands import Bands, Rows, rows_of
from dpcl_cli.data.files.depth import Depth, conversion
from dpcl_cli.data.files.georeference import Georeference
from dpcl_cli.data.files.images import (
    MAX_PIXELS,
    Stored,
    UnusableFile,
    as_rgb,
    bands_of,
    decode_image,
    decoding,
    exif_orientation,
    is_deep_color,
    orient,
    png_or_jpeg,
    read_file,
)
from dpcl_cli.data.files.tiffs import Tiff, TiffReader
from dpcl_cli.runs.files import nameless_file

MAX_SIDE = 100_000
MAX_BYTES_AT_ONCE = 1_600_000_000  # a PNG or JPEG of 20,000×20,000, at Pillow's 4 bytes a pixel
MAX_BYTES_HELD = 2**28
REDUCED_SIDE = 2048
PIXELS_AT_ONCE = 2**21
AS_TILED_TIFF = (
    "Convert it to a tiled TIFF, for example with `gdal_translate -co TILED=YES -co COMPRESS=DEFLATE IN OUT.tif`."
)

RowReader = Callable[[int, int], Rows]


class Header(NamedTuple):
    size: tuple[int, int]
    georeference: Georeference | None = None
    marks_no_data: bool = False
    has_microscope_scale: bool = False

    @property
    def pixel_metres(self) -> float | None:
        """The side of a pixel on the ground, in the middle row."""
        middle = self.size[0] // 2
        areas = self.georeference.square_metres(middle, middle + 1, 1) if self.georeference else None
        return None if areas is None else math.sqrt(areas.item())


@dataclass(frozen=True)
class Scene:
    size: tuple[int, int]
    read: Callable[[int, int], tuple[np.ndarray, np.ndarray | None]]
    """From one row up to another: 8-bit RGB, and where it holds data, unless it does everywhere."""

    @classmethod
    def of_pixels(cls, pixels: np.ndarray) -> "Scene":
        return cls((pixels.shape[0], pixels.shape[1]), lambda top, bottom: (pixels[top:bottom], None))


def reduction(size: tuple[int, int]) -> int:
    """A scene's reduced picture has every so many rows and columns, from the first."""
    return math.ceil(max(size) / REDUCED_SIDE)


def row_spans(size: tuple[int, int], first: int = 0, multiple: int = 1) -> list[tuple[int, int]]:
    """From the row `first` on, in pieces that take little memory."""
    step = max(PIXELS_AT_ONCE // size[1] // multiple, 1) * multiple
    return [(top, min(top + step, size[0])) for top in range(first, size[0], step)]


def read_header(path: Path) -> Header | None:
    """None if the file cannot be opened. The reader will say why. The size is as stored, before any EXIF rotation."""
    with suppress(OSError, SyntaxError, ValueError, Image.DecompressionBombError), path.open("rb") as file:
        if tiff := Tiff.open(file):
            is_upright = tiff.orientation == 1  # maps ignore that tag, and dpcl does not
            place = (tiff.georeference or Georeference.of_world_file(path)) if is_upright else None
            return Header(tiff.size, place, bool(tiff.mask) or tiff.no_data is not None, tiff.has_microscope_scale)
        image, place = png_or_jpeg(file) or Image.open(file), Georeference.of_world_file(path)
        is_upright = not (place and "exif" in image.info) or exif_orientation(image) == 1
        return Header((image.height, image.width), place if is_upright else None)
    return None


@contextmanager
def open_scene(path: Path, depth: Depth, bands: Bands, scratch: Path) -> Iterator[tuple[Scene, np.ndarray]]:
    """The scene, and its reduced picture. Making that reads the whole file once, so damage shows at the start.

    A large file that can only be decoded whole is then kept in the folder `scratch`, to leave the memory to the model.
    """

    def read(top: int, bottom: int) -> tuple[np.ndarray, np.ndarray | None]:
        pixels, valid = np.empty((bottom - top, size[1], 3), np.uint8), np.ones((bottom - top, size[1]), bool)
        for first, last in row_spans((bottom, size[1]), top):
            with decoding(path):
                rows = read_rows(first, last)
            rows = rows.without_transparent() if has_alpha else rows
            pixels[first - top : last - top] = as_rgb(to_bytes(rows.values))
            if rows.valid is not None:
                valid[first - top : last - top] = rows.valid
        return pixels, None if valid.all() else valid

    with path.open("rb") as file, ExitStack() as stack:
        with decoding(path):
            size, read_rows, sample, bytes_held = _open_rows(file, path, bands)
        if bytes_held > MAX_BYTES_HELD:
            read_rows = _from_disk(size, read_rows, lambda: stack.enter_context(nameless_file(scratch)))
        has_alpha = not sample.rows.has_false_alpha
        sample = sample._replace(rows=sample.rows.without_transparent()) if has_alpha else sample
        sample.say_surprises(path, depth)
        to_bytes = conversion(sample.rows.known, depth)
        yield Scene(size, read), as_rgb(to_bytes(sample.rows.values))


def _open_rows(file: BinaryIO, path: Path, bands: Bands) -> tuple[tuple[int, int], RowReader, Stored, int]:
    """The size, a reader, the reduced image, and the bytes that the reader holds."""
    tiff = Tiff.open(file)
    if tiff and tiff.is_plain and tiff.orientation == 1:
        _check_limits(path, tiff.size, tiff.bytes_at_once)
        reader = TiffReader(tiff, bands)
        sample = _reduced(tiff.size, reader.read)
        return tiff.size, reader.read, Stored(sample, 1, reader.pages, reader.unread_bands(sample)), tiff.bytes_at_once

    image = png_or_jpeg(file)
    size = tiff.size if tiff else (image.height, image.width) if image else (0, 0)
    if math.prod(size) <= MAX_PIXELS:
        stored = decode_image(read_file(path), path, bands)
        upright = stored.rows.changed(lambda array: orient(array, stored.orientation))

        def read_whole(top: int, bottom: int) -> Rows:
            return upright.changed(lambda array: array[top:bottom])

        size = (upright.values.shape[0], upright.values.shape[1])
        return size, read_whole, stored._replace(rows=_reduced(size, read_whole)), upright.values.nbytes

    _check_limits(path, size, 4 * math.prod(size))
    file.seek(0)
    if not image or is_deep_color(image, file.read(32)) or exif_orientation(image) != 1:
        raise UnusableFile(path, "it is too large to be read whole, and cannot be read in parts", AS_TILED_TIFF)

    def read_decoded(top: int, bottom: int) -> Rows:
        return rows_of(bands_of(image.crop((0, top, image.width, bottom))), bands)

    sample = _reduced(size, read_decoded)
    return size, read_decoded, Stored(sample, 1, 1, 0 if bands else int(sample.has_false_alpha)), 4 * math.prod(size)


def _from_disk(size: tuple[int, int], read: RowReader, new_file: Callable[[], BinaryIO]) -> RowReader:
    """A reader of the same rows, from uncompressed copies."""
    first_row = read(0, 1).changed(np.copy)
    files = [new_file() for _ in first_row]
    for span in row_spans(size):
        for file, array in zip(files, read(*span), strict=True):
            file.write(b"" if array is None else array.tobytes())

    def read_array(file: BinaryIO, row: np.ndarray, top: int, bottom: int) -> np.ndarray:
        file.seek(top * row.nbytes)
        return np.frombuffer(file.read((bottom - top) * row.nbytes), row.dtype).reshape(-1, *row.shape[1:])

    def read_copies(top: int, bottom: int) -> Rows:
        values, *masks = zip(files, first_row, strict=True)
        valid, alpha = (None if row is None else read_array(file, row, top, bottom) for file, row in masks)
        return Rows(read_array(values[0], first_row.values, top, bottom), valid, alpha)

    return read_copies


def _check_limits(path: Path, size: tuple[int, int], bytes_at_once: int) -> None:
    if max(size) > MAX_SIDE:
        raise UnusableFile(path, f"it is {size[1]:,}×{size[0]:,}, and the limit is {MAX_SIDE:,} a side", "Cut it up.")
    if bytes_at_once > MAX_BYTES_AT_ONCE:
        reason = f"{bytes_at_once / 1e9:.1f} GB of it must be decoded at once, and the limit is "
        raise UnusableFile(path, f"{reason}{MAX_BYTES_AT_ONCE / 1e9} GB", AS_TILED_TIFF)


def _reduced(size: tuple[int, int], read: RowReader) -> Rows:
    step = reduction(size)
    spans = row_spans(size, multiple=step)
    pieces = [read(*span).changed(lambda array: array[::step, ::step].copy()) for span in spans]
    values, valid, alpha = (None if parts[0] is None else np.concatenate(parts) for parts in zip(*pieces, strict=True))
    assert values is not None
    return Rows(values, valid, alpha)
