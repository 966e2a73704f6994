"""TIFFs of any number of bands and any depth, read a few rows at a time."""

import logging
import math
from collections.abc import Sequence
from functools import cached_property
from typing import BinaryIO

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TIFF, TiffFile, TiffPage

from dpcl_cli.data.files.bands import Bands, Rows, band_indices
from dpcl_cli.data.files.depth import NO_DATA
from dpcl_cli.data.files.georeference import Georeference

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
ORIENTATION_TAG, NO_DATA_TAG = 274, 42113

logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # what matters is raised
logging.getLogger("PIL.TiffImagePlugin").setLevel(logging.CRITICAL)


class Tiff:
    """The first image of a file. Its overviews and its mask are not pages of their own."""

    def __init__(self, file: TiffFile) -> None:
        first, *others = (page.aspage() for page in file.pages)
        self.page, self.size = first, (first.imagelength, first.imagewidth)
        self.pages = [first, *(page for page in others if not page.is_reduced and not page.is_mask)]
        masks = (page for page in others if page.is_mask and (page.imagelength, page.imagewidth) == self.size)
        self.mask = next(masks, None)
        orientation = first.tags.valueof(ORIENTATION_TAG, 1)
        self.orientation = int(orientation) if orientation in range(1, 9) else 1
        self.georeference = Georeference.of(first.tags)

    @classmethod
    def open(cls, file: BinaryIO) -> "Tiff | None":
        """None for any other kind of file, or a damaged header. No pixel is read."""
        magic = file.read(4)
        file.seek(0)
        try:
            return cls(TiffFile(file)) if magic in MAGIC else None
        except Exception:  # tifffile has no single type of error
            return None

    @property
    def is_plain(self) -> bool:
        """Whether its samples are the bands' values. Pillow converts the others, such as CMYK and 1-bit scans."""
        page = self.page
        if page.bitspersample < 8 or page.dtype is None or page.dtype.kind not in "uif" or page.imagedepth > 1:
            return False
        if page.compression == COMPRESSION.OJPEG or page.compression not in TIFF.DECOMPRESSORS or not all(self.size):
            return False
        if page.extrasamples == (EXTRASAMPLE.ASSOCALPHA,) and page.bitspersample == 8 and not self.georeference:
            return False
        if page.photometric == PHOTOMETRIC.YCBCR:
            return page.compression == COMPRESSION.JPEG
        return page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB) or self.palette is not None

    @property
    def alpha_band(self) -> int | None:
        """The band that is marked as alpha, counted from 0."""
        extras = self.page.extrasamples
        marked = (place for place, kind in enumerate(extras) if kind != EXTRASAMPLE.UNSPECIFIED)
        return next((self.page.samplesperpixel - len(extras) + place for place in marked), None)

    @cached_property
    def no_data(self) -> float | None:
        try:
            return float(self.page.tags.valueof(NO_DATA_TAG))
        except (TypeError, ValueError):
            return None

    @property
    def has_microscope_scale(self) -> bool:
        """As OME and ImageJ state it."""
        description = self.page.description
        in_microns = any(f"\nunit={unit}" in description for unit in ("micron", "um", "\\u00B5m", "µm", "nm"))
        return "PhysicalSizeX=" in description or in_microns

    @property
    def bytes_at_once(self) -> int:
        """What it takes to decode one row: the whole strip, or row of tiles, in which it lies."""
        return 0 if self.page.is_final else _block_height(self.page) * self.page.nbytes // self.size[0]

    @property
    def bands(self) -> list[tuple[TiffPage, int]]:
        """Each band's page, and its sample there. A microscope saves each channel as a grey page."""
        if self.page.samplesperpixel == 1:
            return [(page, 0) for page in self.pages if (page.shape, page.dtype) == (self.size, self.page.dtype)]
        return [(self.page, sample) for sample in range(self.page.samplesperpixel)]

    @cached_property
    def palette(self) -> np.ndarray | None:
        colors = self.page.colormap if self.page.photometric == PHOTOMETRIC.PALETTE else None
        return None if colors is None or self.page.samplesperpixel > 1 else (colors.T >> 8).astype(np.uint8)


class TiffReader:
    """The chosen bands of a plain TIFF. A fault in the file is a `ValueError`."""

    def __init__(self, tiff: Tiff, bands: Bands) -> None:
        self.tiff, self.bands, places = tiff, bands, tiff.bands
        self.pages = 1 if bands and len(places) > tiff.page.samplesperpixel else len(tiff.pages)
        count = len(places) if bands else tiff.page.samplesperpixel
        self.indices = band_indices(bands, count, has_alpha=tiff.alpha_band is not None)
        alpha = [] if tiff.alpha_band is None or tiff.alpha_band in self.indices else [tiff.alpha_band]
        planes: dict[tuple[int, int], _Plane] = {}
        self.sources = []
        for page, sample in (places[index] for index in (*self.indices, *alpha)):
            number, sample = divmod(sample, page.shaped[-1])
            plane = planes.setdefault((page.offset, number), _Plane(page, number, tiff.no_data or 0))
            plane.samples = sorted({*plane.samples, sample})
            self.sources.append((plane, sample))
        self.mask = _Plane(tiff.mask, 0, 0, [0]) if tiff.mask else None

    def read(self, top: int, bottom: int) -> Rows:
        try:
            decoded = {plane: plane.read(top, bottom) for plane in dict(self.sources)}
            unmasked = self.mask.read(top, bottom)[..., 0] > 0 if self.mask else None
        except MemoryError:
            raise
        except Exception as error:  # each codec has its own type of error
            raise ValueError(error) from error
        bands = [decoded[plane][..., plane.samples.index(sample)] for plane, sample in self.sources]
        bands, alpha = bands[: len(self.indices)], bands[len(self.indices) :]
        return Rows(self._values(bands), self._valid(bands, unmasked), alpha[0] if alpha else None)

    def unread_bands(self, sample: Rows) -> int:
        """How many are left out although the user has not chosen. True alpha is not among them."""
        return 0 if self.bands else self.tiff.page.samplesperpixel - len(self.sources) + sample.has_false_alpha

    def _values(self, bands: list[np.ndarray]) -> np.ndarray:
        if self.tiff.palette is not None:
            return self.tiff.palette[bands[0]]
        values = np.dstack(bands) if len(bands) > 1 else np.ascontiguousarray(bands[0])
        if values.dtype in (np.uint8, np.uint16) or (values.ndim == 2 and values.dtype.kind != "f"):
            return values
        with np.errstate(over="ignore"):  # the lowest double is a usual mark of no data
            return values.astype(np.float32, copy=False)

    def _valid(self, bands: list[np.ndarray], unmasked: np.ndarray | None) -> np.ndarray | None:
        tests = [] if unmasked is None else [unmasked]
        if self.tiff.no_data is not None:  # in all bands, since one band of a dark pixel may well be 0
            with np.errstate(over="ignore"):
                tests.append(np.logical_or.reduce([band != self.tiff.no_data for band in bands]))
        if bands[0].dtype.kind == "f":
            tests += [np.isfinite(band) & (band > NO_DATA) for band in bands]
        return np.logical_and.reduce(tests) if tests else None


def _block_height(page: TiffPage) -> int:
    return min(page.tilelength or page.rowsperstrip or page.imagelength, page.imagelength)


class _Plane:
    """Samples that are stored together: all of a page's, or one if the page is planar."""

    def __init__(self, page: TiffPage, number: int, fill: float, samples: Sequence[int] = ()) -> None:
        self.page, self.number, self.fill, self.samples = page, number, fill, list(samples)
        self._last: dict[int, list[np.ndarray]] = {}

    def read(self, top: int, bottom: int) -> np.ndarray:
        """Rows × columns × samples."""
        if self.page.is_final:
            return self._picked(self._read_uncompressed(top, bottom))
        height = _block_height(self.page)
        blocks = [
            np.hstack([part[max(top - block * height, 0) : bottom - block * height] for part in self._block(block)])
            for block in range(top // height, math.ceil(bottom / height))
        ]
        return np.vstack(blocks)[:, : self.page.imagewidth]

    def _read_uncompressed(self, top: int, bottom: int) -> np.ndarray:
        page, file = self.page, self.page.parent.filehandle
        assert page.dtype is not None
        row_length = page.imagewidth * page.shaped[-1]
        file.seek(page.dataoffsets[0] + (self.number * page.imagelength + top) * row_length * page.dtype.itemsize)
        values = file.read_array(page.parent.byteorder + page.dtype.char, (bottom - top) * row_length)
        return values.reshape(bottom - top, page.imagewidth, -1)

    def _block(self, block: int) -> list[np.ndarray]:
        """A strip, or a row of tiles. The last one is kept, since the next rows often lie in it too."""
        if block not in self._last:
            self._last.clear()
            page = self.page
            across = math.ceil(page.imagewidth / (page.tilewidth or page.imagewidth))
            first = (self.number * math.ceil(page.imagelength / _block_height(page)) + block) * across
            self._last[block] = [self._picked(self._segment(first + column)) for column in range(across)]
        return self._last[block]

    def _segment(self, index: int) -> np.ndarray:
        page, file = self.page, self.page.parent.filehandle
        file.seek(page.dataoffsets[index])
        content = file.read(page.databytecounts[index])
        if len(content) < page.databytecounts[index]:
            raise ValueError("the file is truncated")
        if content and page.compression == COMPRESSION.JPEG and page.shaped[0] > 1:
            return imagecodecs.jpeg_decode(content, tables=page.jpegtables)[..., None]  # tifffile takes a plane for RGB
        values, _, shape = page.decode(content or None, index, jpegtables=page.jpegtables, jpegheader=page.jpegheader)
        return np.full(shape[1:], self.fill, page.dtype) if values is None else values[0]  # a sparse file omits some

    def _picked(self, values: np.ndarray) -> np.ndarray:
        return values if len(self.samples) == values.shape[2] else values[..., self.samples]
