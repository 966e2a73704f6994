"""The one reader of images: whatever the file holds, the result is 8-bit RGB."""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError
from PIL.TiffImagePlugin import TiffImageFile

from dpcl_cli.errors import DpclError

MAX_PIXELS = 120_000_000
_COMMON_SUFFIXES = (".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".webp", ".tif", ".tiff", ".bmp", ".gif", ".ppm", ".pgm")
HEIF_SUFFIXES = (".avif", ".heic", ".heif")  # Pillow may not read these, but they must not go unmentioned
IMAGE_SUFFIXES = (*_COMMON_SUFFIXES, *HEIF_SUFFIXES)

# Pillow would warn of images that are within MAX_PIXELS.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)


class UnusableFile(DpclError):
    """A file that cannot serve as an image or a label."""

    def __init__(self, path: Path, reason: str, cure: str = "Replace or remove it.") -> None:
        super().__init__(f"Cannot use {path}: {reason}. {cure}")
        self.path, self.reason = path, reason


def read_image(path: Path) -> np.ndarray:
    """H×W×3 RGB, turned as its EXIF orientation says."""
    return orient(*decode_image(read_file(path), path))


def read_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise UnusableFile(path, str(error.strerror).lower(), "Check the path and its permissions.") from None


@contextmanager
def opened(content: bytes, path: Path) -> Iterator[Image.Image]:
    """The image with only its header read. Any failure to decode it becomes an `UnusableFile`."""
    too_large = f"it has more than the limit of {MAX_PIXELS // 10**6} megapixels"
    try:
        image = Image.open(io.BytesIO(content))
        if image.width * image.height > MAX_PIXELS:
            raise Image.DecompressionBombError
        yield image
    except Image.DecompressionBombError:
        raise UnusableFile(path, too_large, "Scale it down.") from None
    except UnidentifiedImageError:
        if content[4:8] == b"ftyp":
            raise UnusableFile(path, "it is HEIC or the like, not JPEG or PNG", "Convert it to one of these.") from None
        raise UnusableFile(path, "it is not an image in a known format" if content else "it is empty") from None
    except (OSError, SyntaxError, ValueError, EOFError, RuntimeError, cv2.error):
        raise UnusableFile(path, "it is truncated or damaged") from None


def decode_image(content: bytes, path: Path) -> tuple[np.ndarray, int]:
    """The RGB pixels as stored, and the EXIF orientation that is still to be applied to them."""
    with opened(content, path) as image:
        pixels = None
        # OpenCV decodes straight into the array. It would fill a truncated JPEG with grey, so those go to Pillow.
        if image.format == "JPEG" and image.mode == "RGB" and content.endswith(b"\xff\xd9"):
            flags = cv2.IMREAD_COLOR | cv2.IMREAD_IGNORE_ORIENTATION
            if (pixels := cv2.imdecode(np.frombuffer(content, np.uint8), flags)) is not None:
                cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB, dst=pixels)
        return (_pixels(image) if pixels is None else pixels), _orientation(image)


def _pixels(image: Image.Image) -> np.ndarray:
    if image.mode.startswith("I"):  # 16-bit grey, which `convert` would clip
        return _array_to_rgb(np.asarray(image).clip(0, 65535).astype(np.uint16))
    if image.mode == "F":
        values = np.nan_to_num(np.asarray(image))
        return _array_to_rgb((values / 255 if values.max() > 1 else values).clip(0, 1))
    if image.mode == "P":  # by way of RGBA, since a palette may have transparency
        image = image.convert("RGBA")
    return np.array(image if image.mode == "RGB" else image.convert("RGB"))


def _orientation(image: Image.Image) -> int:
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


def to_rgb(image: Image.Image | np.ndarray) -> np.ndarray:
    """A copy of an image in memory, as `read_image` would give it. Arrays of floats run from 0 to 1."""
    if not isinstance(image, Image.Image | np.ndarray):
        raise DpclError(f"An image must be a PIL image or a NumPy array, not {type(image).__name__}.")
    height, width = image.size[::-1] if isinstance(image, Image.Image) else (*image.shape, 1, 1)[:2]
    if not 0 < height * width <= MAX_PIXELS:
        raise DpclError(f"An image must have from 1 to {MAX_PIXELS:,} pixels, and this one is {width}×{height}.")
    if isinstance(image, np.ndarray):
        return _array_to_rgb(image)
    try:
        _load(image)
        return orient(_pixels(image), _orientation(image))
    except (OSError, SyntaxError, ValueError) as error:
        raise DpclError(f"Cannot decode the image: {error}. Open it again from a sound file.") from None


def _load(image: Image.Image) -> None:
    """Pillow scrambles a turned TIFF if it maps the file into memory, which it does when it knows the file's name."""
    if isinstance(image, TiffImageFile):
        name, image.filename = image.filename, ""
        try:
            image.load()
        finally:
            image.filename = name


def _array_to_rgb(array: np.ndarray) -> np.ndarray:
    if array.ndim == 2:
        array = array[..., None]
    if array.ndim != 3 or not 1 <= array.shape[2] <= 4:
        raise DpclError(f"An image array must be H×W, or H×W×C with 1 to 4 channels last, not of shape {array.shape}.")
    array = array[..., :3] if array.shape[2] >= 3 else array[..., [0, 0, 0]]
    if array.dtype == np.uint16:
        array = array >> 8
    elif array.dtype.kind in "bf" and array.min() >= 0 and array.max() <= 1:
        array = np.rint(array * np.float32(255))
    elif not (array.dtype.kind in "iu" and array.min() >= 0 and array.max() <= 255):
        raise DpclError(
            f"An image array must hold integers from 0 to 255, uint16, or floats from 0 to 1. This one is {array.dtype}"
            + (f", from {array.min():g} to {array.max():g}." if array.dtype.kind in "iuf" else ".")
        )
    return np.array(array, np.uint8, order="C")


def is_junk(name: str) -> bool:
    """Whether a file or folder is hidden, or the litter of an archiver or a file server."""
    return name.startswith(".") or name in ("__MACOSX", "@eaDir")


def find_images(folder: Path) -> list[Path]:
    """Every image file in and below `folder`, sorted."""
    return [folder / name for name in image_names(folder)]


def image_names(folder: Path, ancestors: tuple[Path, ...] = ()) -> Iterator[str]:
    """`find_images` as relative paths with forward slashes, which take a fraction of the memory."""
    # A link to a folder that holds one of those being walked would loop, or pull in its siblings.
    real = folder.resolve()
    if any(ancestor.is_relative_to(real) for ancestor in ancestors):
        return
    for name, is_folder in list_folder(folder):
        if is_folder:
            yield from (f"{name}/{inner}" for inner in image_names(folder / name, (*ancestors, real)))
        elif name.lower().endswith(IMAGE_SUFFIXES):
            yield name


def list_folder(folder: Path) -> list[tuple[str, bool]]:
    """The sorted names in a folder, junk aside, each with whether it is a folder."""
    try:
        with os.scandir(folder) as entries:
            return sorted((entry.name, _is_folder(entry)) for entry in entries if not is_junk(entry.name))
    except OSError as error:
        raise DpclError(f"Cannot list {folder}: {error.strerror}. Check the path and its permissions.") from None


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link to itself
        return False


def resize_image(image: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """`image` at `size` (height, width): by area when it shrinks, else bilinear."""
    if image.shape[:2] == tuple(size):
        return image
    shrinks = size[0] * size[1] < image.shape[0] * image.shape[1]
    return cv2.resize(image, (size[1], size[0]), interpolation=cv2.INTER_AREA if shrinks else cv2.INTER_LINEAR)


def resize_label(label: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """`label` at `size` (height, width), each pixel taking the value under its centre."""
    if label.shape[:2] == tuple(size):
        return label
    rows, columns = ((2 * np.arange(new) + 1) * old // (2 * new) for new, old in zip(size, label.shape, strict=False))
    return label.take(rows, axis=0).take(columns, axis=1)
