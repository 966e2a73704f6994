"""Label files as they are stored, before any meaning is given to their values."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import cv2
import numpy as np
from PIL import Image

from dpcl_cli.data.files.images import UnusableFile, opened

TILE = 1024

# What a pixel holds: a number, a colour as 0xRRGGBB, or both, as with a palette or a grey.
Symbol = tuple[int | None, int | None]
Form = Literal["grey", "palette", "color", "synthia"]

LOSSY = "a label must be a PNG"
MIN_BLENDS, BLURRED_SHARE = 16, 0.15  # of the edges; in clean labels of real scenes, up to 0.12 are blends
_GREY = 0x010101


@dataclass(frozen=True)
class RawLabel:
    pixels: np.ndarray  # H×W numbers, or colours where `form` is "color"
    form: Form
    palette: tuple[int, ...] = ()

    def symbol(self, pixel: int) -> Symbol:
        if self.form == "color":
            return (pixel // _GREY if pixel % _GREY == 0 else None), pixel
        if self.form == "palette":
            return pixel, (self.palette[pixel] if pixel < len(self.palette) else None)
        return pixel, (pixel * _GREY if 0 <= pixel <= 255 else None)

    def translate(self, class_of: Callable[[Symbol], int]) -> np.ndarray:
        """H×W bytes: the class of each pixel."""
        if self.pixels.dtype == np.uint8:
            return cv2.LUT(self.pixels, np.array([class_of(self.symbol(pixel)) for pixel in range(256)], np.uint8))
        starts, lengths = _runs(self.pixels)
        distinct, which = np.unique(self.pixels.ravel()[starts], return_inverse=True)
        table = np.array([class_of(self.symbol(pixel)) for pixel in distinct.tolist()], np.uint8)
        return np.repeat(table[which], lengths).reshape(self.pixels.shape)


def is_grey(color: int) -> bool:
    return color % _GREY == 0


def decode_label(content: bytes, path: Path, *, from_alpha: bool = False, lossy: bool = True) -> RawLabel:
    with opened(content, path) as image:
        if not lossy and image.format in ("JPEG", "MPO", "AVIF"):
            raise UnusableFile(path, f"{LOSSY}, since {image.format} alters values", "Export it again as PNG.")
        if from_alpha:
            return RawLabel(np.asarray(image.convert("RGBA").getchannel("A")), "grey")
        if image.format == "PNG" and content[24] == 16:  # the header's bit depth
            return _decode_deep_png(image, content)
        if image.mode == "F":
            raise UnusableFile(path, "it holds floating-point values", "Save it as a PNG of whole numbers.")
        if image.mode in ("P", "PA"):
            return _decode_palette(image)
        if image.mode == "1":
            return RawLabel(np.asarray(image.convert("L")), "grey")
        if image.mode == "L" or image.mode.startswith("I"):
            return RawLabel(np.asarray(image), "grey")
        return RawLabel(_packed(np.asarray(image if image.mode == "RGB" else image.convert("RGB"))), "color")


def _decode_palette(image: Image.Image) -> RawLabel:
    indices = np.asarray(image if image.mode == "P" else image.getchannel(0))
    colors = np.array(image.getpalette() or [], np.int64).reshape(-1, 3)
    palette = tuple((colors @ (1 << 16, 1 << 8, 1)).tolist())
    # A PNG optimiser turns a grey label into a palette of just the greys in use. Then those are the values,
    # as they are in a black-and-white mask.
    greys, used = colors[:, 0], int(indices.max()) + 1
    is_optimised = all(map(is_grey, palette)) and len(set(palette)) == len(palette) == used and not _is_ramp(greys)
    if is_optimised or (set(palette) == {0, 255 * _GREY} and used <= len(palette)):
        return RawLabel(greys.astype(np.uint8)[indices], "grey")
    return RawLabel(indices, "palette", palette)


def _is_ramp(greys: np.ndarray) -> bool:
    """Whether the greys run evenly from black to about white, and so only make the indices visible."""
    return bool(len(greys) > 3 and greys[0] == 0 and greys[-1] >= 230 and np.ptp(np.diff(greys)) <= 1)


def _decode_deep_png(image: Image.Image, content: bytes) -> RawLabel:
    """Pillow keeps only the high byte of 16-bit colour, and SYNTHIA's classes are in the low one."""
    image.verify()
    pixels = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise ValueError("OpenCV cannot decode it")
    channels = pixels[..., None] if pixels.ndim == 2 else pixels[..., 2::-1]
    red = np.ascontiguousarray(channels[..., 0])
    if red.max() > 255 and not (channels % 257).any():  # eight bits that were stretched to sixteen
        narrow = (channels // 257).astype(np.uint8)
        return RawLabel(narrow[..., 0], "grey") if pixels.ndim == 2 else RawLabel(_packed(narrow), "color")
    is_plain = pixels.ndim == 2 or np.array_equal(red, channels[..., 1])
    return RawLabel(red, "grey" if is_plain else "synthia")


def _packed(rgb: np.ndarray) -> np.ndarray:
    return cv2.cvtColor(rgb, cv2.COLOR_RGB2BGRA).view("<u4")[..., 0] & 0xFFFFFF


def _runs(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flat start and length of each stretch of one value along a row of a tile. Labels have few of them."""
    begins = np.empty(pixels.shape, bool)
    np.not_equal(pixels[:, 1:], pixels[:, :-1], out=begins[:, 1:])
    begins[:, ::TILE] = True
    starts = np.flatnonzero(begins)
    return starts, np.diff(starts, append=pixels.size)


def moments(pixels: np.ndarray) -> np.ndarray:
    """For each value in each tile, a row of: the value, the tile, its pixel count, and its sums of y and of x."""
    width = pixels.shape[1]
    starts, lengths = _runs(pixels)
    y, x = np.divmod(starts, width)
    tiles = y // TILE * (width // TILE + 1) + x // TILE
    tile_count = int(tiles[-1]) + 1
    keys, which = np.unique(pixels.ravel()[starts].astype(np.int64) * tile_count + tiles, return_inverse=True)
    sums = [np.bincount(which, weights) for weights in (lengths, y * lengths, (2 * x + lengths - 1) * lengths // 2)]
    return np.column_stack([*np.divmod(keys, tile_count), *sums]).astype(np.int64)


def is_blurred(pixels: np.ndarray) -> bool:
    """Interpolation and JPEG leave single pixels on edges whose value lies between those on either side."""
    starts, lengths = _runs(pixels)
    steps = np.sign(np.diff(pixels.ravel()[starts].astype(np.int64)))
    steps[starts[1:] % pixels.shape[1] == 0] = 0  # the start of a row is no edge
    blends = np.count_nonzero((steps[1:] * steps[:-1] > 0) & (lengths[1:-1] == 1))
    return 2 * len(starts) < pixels.size and bool(blends >= max(MIN_BLENDS, BLURRED_SHARE * np.count_nonzero(steps)))


def edge_values(pixels: np.ndarray) -> np.ndarray:
    """The value of each pixel that has another beside, above or below it."""
    across, down = pixels[:, 1:] != pixels[:, :-1], pixels[1:] != pixels[:-1]
    on_edge = np.zeros(pixels.shape, bool)
    for region, differs in (
        (on_edge[:, 1:], across),
        (on_edge[:, :-1], across),
        (on_edge[1:], down),
        (on_edge[:-1], down),
    ):
        region |= differs
    return pixels[on_edge]
