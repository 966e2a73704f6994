"""The one reader of images: whatever the file holds, the result is 8-bit RGB."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import cv2
import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile
from PIL.TiffImagePlugin import TiffImageFile

from dpcl_cli.data.files.bands import BandError, Bands, Rows, rows_of
from dpcl_cli.data.files.depth import Depth, conversion, fits, is_faint, to_bytes
from dpcl_cli.data.files.embedded import image_content
from dpcl_cli.data.files.hdr import still_tags, to_bt709
from dpcl_cli.data.files.tiffs import Tiff, TiffReader
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say, say_once

MAX_PIXELS = 120_000_000
_TOO_LARGE = f"it has more than the limit of {MAX_PIXELS // 10**6} megapixels"

# Pillow would warn of images that are within MAX_PIXELS.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)


class UnusableFile(DpclError):
    """A file that cannot serve as an image or a label."""

    def __init__(self, path: Path, reason: str, cure: str = "Replace or remove it.") -> None:
        super().__init__(f"Cannot use {path}: {reason}. {cure}")
        self.path, self.reason = path, reason


class WrongBands(UnusableFile):
    """It lacks the bands that are asked for, or has too many to guess."""


class Stored(NamedTuple):
    """An image as its file holds it."""

    rows: Rows
    orientation: int  # from EXIF, still to be applied
    pages: int = 1
    unread_bands: int = 0  # that were left out without the user's choice. True alpha is not counted

    @property
    def is_faint(self) -> bool | None:
        """None for an image of 8 bits."""
        return None if self.rows.values.dtype == np.uint8 else is_faint(self.rows.known)

    def pixels(self, depth: Depth) -> np.ndarray:
        return as_rgb(conversion(self.rows.known, depth)(self.rows.values))

    def say_surprises(self, path: Path, depth: Depth) -> None:
        if self.pages > 1:
            say(f"{path} has {self.pages} pages, and only the first is read. If they are channels, use --bands.")
        if self.unread_bands:
            unread = f"{self.unread_bands} band(s) that the model does not read"
            say_once(f"Images in {path.parent} have {unread}. To choose three bands, use --bands.")
        if depth == "full" and self.is_faint:
            say(
                f"{path} has little contrast, because it uses few of its possible values and is scaled like the "
                "model's training images."
            )
        if isinstance(depth, tuple) and self.rows.values.dtype != np.uint8 and not fits(self.rows.known, depth):
            low, high = depth
            say(f"{path} does not fit the training's values, {low:g} to {high:g}, so it is stretched by its own.")


def read_image(path: Path, depth: Depth = "full", bands: Bands = None) -> np.ndarray:
    """H×W×3 RGB, turned as its EXIF orientation says. Anything unexpected in the file is reported."""
    stored = decode_image(read_file(path), path, bands)
    stored.say_surprises(path, depth)
    return orient(stored.pixels(depth), stored.orientation)


def shown_size(path: Path) -> tuple[int, int]:
    """The height and width of `read_image`'s result, from the header."""
    if tiff := Tiff.open(io.BytesIO(content := image_content(read_file(path), path))):
        size, orientation = tiff.size, tiff.orientation
    else:
        with opened(content, path) as image:
            size, orientation = image.size[::-1], exif_orientation(image)
    return (size[1], size[0]) if orientation >= 5 else (size[0], size[1])


def header_orientation(path: Path) -> int:
    """The EXIF orientation to apply after `decode_image`, read from the header. 1 if the file has none."""
    try:
        with Image.open(path, formats=["JPEG", "PNG", "WEBP"]) as image:
            return exif_orientation(image) if "exif" in image.info or image.format in ("JPEG", "MPO") else 1
    except (OSError, SyntaxError, ValueError, EOFError, RuntimeError, Image.DecompressionBombError):
        return 1


def checked_size(height: Any, width: Any) -> tuple[int, int]:
    """A size that an annotation states."""
    if not (int(height) > 0 and 0 < int(height) * int(width) <= MAX_PIXELS):
        raise ValueError(f"a size of {width}×{height} is not within the limit of {MAX_PIXELS // 10**6} megapixels")
    return int(height), int(width)


def read_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise UnusableFile(path, str(error.strerror).lower(), "Check the path and its permissions.") from None


@contextmanager
def opened(content: bytes, path: Path) -> Iterator[Image.Image]:
    """The image with only its header read. Any failure to decode it becomes an `UnusableFile`."""
    try:
        with decoding(path):
            image = _identified(content, path)
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield image
    except Image.DecompressionBombError:
        raise UnusableFile(path, _TOO_LARGE, "Scale it down, or cut it up.") from None


def _identified(content: bytes, path: Path) -> Image.Image:
    try:
        return Image.open(io.BytesIO(content))
    except UnidentifiedImageError:
        if content[4:8] == b"ftyp":
            raise UnusableFile(path, "it is HEIC or a similar format", "Convert it to JPEG or PNG.") from None
        raise UnusableFile(path, "it is not an image in a known format" if content else "it is empty") from None


def png_or_jpeg(file: BinaryIO) -> Image.Image | None:
    """With only its header read. `Image.open` would refuse a large one."""
    for kind in (PngImageFile, JpegImageFile):
        file.seek(0)
        with suppress(SyntaxError, OSError):
            return kind(file)
    return None


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Any failure to decode an image whose header is sound becomes an `UnusableFile`."""
    try:
        yield
    except BandError as error:
        raise WrongBands(path, str(error), "Choose three of its bands, as in --bands 1,2,3.") from None
    except (OSError, SyntaxError, ValueError, EOFError, RuntimeError, cv2.error):
        raise UnusableFile(path, "it is truncated or damaged") from None


def decode_image(content: bytes, path: Path, bands: Bands = None) -> Stored:
    content = image_content(content, path)
    tiff = Tiff.open(io.BytesIO(content))
    if tiff and tiff.is_plain:
        return _decode_tiff(tiff, path, bands)
    with opened(content, path) as image:
        values, pages = None, getattr(image, "n_frames", 1) if image.format != "MPO" else 1
        # OpenCV decodes straight into the array. It would fill a truncated JPEG with grey, so those go to Pillow.
        if image.format == "JPEG" and image.mode == "RGB" and content.endswith(b"\xff\xd9"):
            flags = cv2.IMREAD_COLOR | cv2.IMREAD_IGNORE_ORIENTATION
            if (values := cv2.imdecode(np.frombuffer(content, np.uint8), flags)) is not None:
                cv2.cvtColor(values, cv2.COLOR_BGR2RGB, dst=values)
        elif is_deep_color(image, content):
            image.load()  # which tells a damaged file, but keeps only 8 bits
            if (values := cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)) is not None:
                values = values[..., [2, 1, 0, 3][: values.shape[2]]]
        rows = rows_of(bands_of(image) if values is None else values, bands)
        if (tags := still_tags(content)) and tags.needs_converting and not bands:
            rows = rows._replace(values=to_bt709(as_rgb(rows.values), tags))
        unread = 0 if bands else int(rows.has_false_alpha)
        return Stored(rows, exif_orientation(image), len(tiff.pages) if tiff else pages, unread)


def is_deep_color(image: Image.Image, header: bytes) -> bool:
    return image.format == "PNG" and header[24] == 16 and not image.mode.startswith("I")  # the bit depth


def _decode_tiff(tiff: Tiff, path: Path, bands: Bands) -> Stored:
    if tiff.size[0] * tiff.size[1] > MAX_PIXELS:
        raise UnusableFile(path, _TOO_LARGE, "Scale it down, or cut it up.")
    with decoding(path):
        reader = TiffReader(tiff, bands)
        rows = reader.read(0, tiff.size[0])
    unread = reader.unread_bands(rows)
    if tiff.georeference and not rows.has_false_alpha:
        rows = rows.without_transparent()
    rows = rows.changed(lambda array: orient(array, tiff.orientation))  # here, as Pillow turns other TIFFs
    return Stored(rows, 1, reader.pages, unread)


def bands_of(image: Image.Image) -> np.ndarray:
    """Grey or RGB, and then its alpha if it has one."""
    if image.mode.startswith("I") or image.mode == "F":  # deep grey, which `convert` would clip
        values = np.asarray(image)
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    if image.mode == "P":  # by way of RGBA, since a palette may have transparency
        image = image.convert("RGBA")
    return np.array(image if image.mode in ("L", "LA", "RGB", "RGBA") else image.convert("RGB"))


def as_rgb(pixels: np.ndarray) -> np.ndarray:
    return cv2.cvtColor(pixels, cv2.COLOR_GRAY2RGB) if pixels.ndim == 2 else np.ascontiguousarray(pixels)


def exif_orientation(image: Image.Image) -> int:
    try:
        orientation = image.getexif().get(ExifTags.Base.Orientation)
    except (OSError, SyntaxError, ValueError):  # broken metadata does not spoil the pixels
        return 1
    return orientation if isinstance(orientation, int) and 1 <= orientation <= 8 else 1


def orient(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """`pixels` turned and mirrored by an EXIF orientation, 1 to 8."""
    if orientation >= 5:
        pixels = cv2.transpose(pixels)
    flip = {2: 1, 3: -1, 4: 0, 6: 1, 7: -1, 8: 0}.get(orientation)
    return pixels if flip is None else cv2.flip(pixels, flip)


def to_rgb(image: Image.Image | np.ndarray, depth: Depth = "full", bands: Bands = None) -> np.ndarray:
    """A copy of an image in memory, as `read_image` would give it. Floats run from 0 to 1, unless stretched."""
    if not isinstance(image, Image.Image | np.ndarray):
        raise DpclError(f"An image must be a PIL image or a NumPy array, not {type(image).__name__}.")
    height, width = image.size[::-1] if isinstance(image, Image.Image) else (*image.shape, 1, 1)[:2]
    if not 0 < height * width <= MAX_PIXELS:
        raise DpclError(f"An image must have from 1 to {MAX_PIXELS:,} pixels, and this one is {width}×{height}.")
    try:
        if isinstance(image, np.ndarray):
            return _array_to_rgb(image, depth, bands)
        _load(image)
        return orient(as_rgb(to_bytes(rows_of(bands_of(image), bands).values, depth)), exif_orientation(image))
    except BandError as error:
        cure = "Choose three with the setting predict.bands."
        raise DpclError(f"Cannot use the image: {error}. {cure}") from None
    except (OSError, SyntaxError, ValueError) as error:
        raise DpclError(f"Cannot decode the image: {error}. Open it again from an undamaged file.") from None


def _load(image: Image.Image) -> None:
    """Pillow scrambles a turned TIFF if it maps the file into memory, which it does when it knows the file's name."""
    if isinstance(image, TiffImageFile):
        name, image.filename = image.filename, ""
        try:
            image.load()
        finally:
            image.filename = name


def _array_to_rgb(array: np.ndarray, depth: Depth, bands: Bands) -> np.ndarray:
    if array.ndim == 2:
        array = array[..., None]
    if array.ndim != 3 or not array.shape[2] or (array.shape[2] > 4 and not bands):
        raise DpclError(f"An image array must be H×W, or H×W×C with 1 to 4 channels last, not of shape {array.shape}.")
    array = rows_of(array, bands).values
    kind, is_number = array.dtype.kind, array.dtype.kind in "biuf"
    if isinstance(depth, tuple) and kind in "iuf":  # small integers are then a dark tile, and not bytes
        return as_rgb(to_bytes(array, depth))
    if array.dtype != np.uint16 and kind in "iu" and array.min() >= 0 and array.max() <= 255:
        array = np.array(array, np.uint8)
    elif kind == "b":
        array = array * np.uint8(255)
    elif not (array.dtype == np.uint16 or (is_number and (depth == "stretch" or 0 <= array.min() <= array.max() <= 1))):
        raise DpclError(
            f"An image array must hold integers from 0 to 255, uint16, or floats from 0 to 1. This one is {array.dtype}"
            + (f", from {array.min():g} to {array.max():g}." if is_number else ".")
        )
    return as_rgb(to_bytes(array, depth))


def resize_image(image: np.ndarray, size: tuple[int, int], bicubic: bool = False) -> np.ndarray:
    """`image` at `size` (height, width): by area when it shrinks, else bilinear; or by Pillow's `bicubic` filter."""
    if image.shape[:2] == tuple(size):
        return image
    if bicubic:
        return np.array(Image.fromarray(image).resize(size[::-1], Image.Resampling.BICUBIC))
    shrinks = size[0] * size[1] < image.shape[0] * image.shape[1]
    return cv2.resize(image, (size[1], size[0]), interpolation=cv2.INTER_AREA if shrinks else cv2.INTER_LINEAR)


def resize_label(label: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """`label` at `size` (height, width), each pixel taking the value under its centre."""
    if label.shape[:2] == tuple(size):
        return label
    rows, columns = ((2 * np.arange(new) + 1) * old // (2 * new) for new, old in zip(size, label.shape, strict=False))
    return label.take(rows, axis=0).take(columns, axis=1)
