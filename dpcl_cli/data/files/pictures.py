"""Pictures for people: coloured labels, overlays and sheets of them."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from PIL.PngImagePlugin import PngInfo

from dpcl_cli.data.classes import Palette
from dpcl_cli.data.files.images import png_or_jpeg, resize_image, resize_label
from dpcl_cli.data.files.tiffs import Tiff
from dpcl_cli.runs.files import atomic_file

CANVAS = (24, 24, 28)
TEXT = (240, 240, 240)
GAP = 4
MAX_CELL_ASPECT = 4  # height over width: a sheet of taller cells could pass JPEG's 65,500 pixels
MARK = "Written by dpcl"
SYSTEM_FONTS = ("NotoSansCJK-Regular.ttc", "Arial Unicode.ttf", "DejaVuSans.ttf", "arial.ttf")


def colorize(label: np.ndarray, classes: Palette) -> np.ndarray:
    """Each class in its colour, and ignored pixels in black."""
    return full_palette(classes.colors).take(label, axis=0)


def full_palette(colors: np.ndarray) -> np.ndarray:
    palette = np.zeros((256, 3), np.uint8)
    palette[: len(colors)] = colors
    return palette


def class_areas(label: np.ndarray) -> list[int]:
    """How many pixels have each of the 256 values. NumPy would first widen them to 64 bits."""
    return Image.fromarray(label.astype(np.uint8, copy=False)).histogram()


def blend(image: np.ndarray, label: np.ndarray, classes: Palette) -> np.ndarray:
    """The image tinted by its classes. The background is left clear."""
    label = resize_label(label, (image.shape[0], image.shape[1]))
    tinted = cv2.addWeighted(image, 0.5, colorize(label, classes), 0.5, 0)
    if classes.background is not None:
        cv2.copyTo(image, (label == classes.background).view(np.uint8), tinted)
    return tinted


def overlay(image: np.ndarray, label: np.ndarray, classes: Palette) -> np.ndarray:
    """`blend`, with the legend of the classes present in a strip below, where it hides nothing."""
    present = np.flatnonzero(class_areas(label)[: len(classes.names)])
    return np.vstack([blend(image, label, classes), legend(classes, present.tolist(), image.shape[1])])


def legend(classes: Palette, shown: Sequence[int], width: int) -> np.ndarray:
    """A strip `width` pixels wide that names the colours of the classes at the indices `shown`."""
    size = max(10, width // 70)
    font = _font(size, "".join(classes.names))
    margin, line_height = size // 2, size * 3 // 2
    places, x, y = [], margin, margin
    for index in shown:
        length = line_height + round(font.getlength(classes.names[index]))
        if x > margin and x + length > width - margin:
            x, y = margin, y + line_height
        places.append((x, y))
        x += length + size
    strip = Image.new("RGB", (width, y + size + margin + 1), CANVAS)
    draw, colors = ImageDraw.Draw(strip), classes.colors.tolist()
    for index, (x, y) in zip(shown, places, strict=True):
        draw.rectangle((x, y, x + size, y + size), fill=tuple(colors[index]), outline=TEXT)
        draw.text((x + line_height, y + size / 2), classes.names[index], TEXT, font, anchor="lm")
    return np.array(strip)


def _font(size: int, text: str) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Pillow's own font is the same everywhere but has only ASCII, so other text takes one of the system's."""
    for name in () if text.isascii() else SYSTEM_FONTS:
        with suppress(OSError):
            return ImageFont.truetype(name, size)
    return ImageFont.load_default(size)


def contact_sheet(rows: list[list[np.ndarray]], titles: list[str] | None = None, cell_width: int = 320) -> np.ndarray:
    """A grid of pictures scaled to one width, under a title for each column."""
    cells = [[_at_width(picture, cell_width) for picture in row] for row in rows]
    heights = [max(len(cell) for cell in row) + GAP for row in cells]
    size = max(11, cell_width // 22)
    top = 2 * size if titles else GAP
    sheet = Image.new("RGB", (GAP + max(map(len, cells)) * (cell_width + GAP), top + sum(heights)), CANVAS)
    draw, font = ImageDraw.Draw(sheet), _font(size, "".join(titles or ()))
    for column, title in enumerate(titles or ()):
        draw.text((GAP + column * (cell_width + GAP) + cell_width / 2, size), title, TEXT, font, anchor="mm")
    for row, height in zip(cells, heights, strict=True):
        for column, cell in enumerate(row):
            sheet.paste(Image.fromarray(cell), (GAP + column * (cell_width + GAP), top))
        top += height
    return np.array(sheet)


def _at_width(picture: np.ndarray, width: int) -> np.ndarray:
    height = min(round(picture.shape[0] * width / picture.shape[1]), MAX_CELL_ASPECT * width)
    return resize_image(picture, (max(1, height), width))


def write_picture(path: Path, rgb: np.ndarray, *, marked: bool = True) -> None:
    """A JPEG if the suffix says so, else a PNG. `is_own_picture` knows it again if it is `marked`."""
    with atomic_file(path) as file:
        if path.suffix.lower() in (".jpg", ".jpeg"):
            Image.fromarray(rgb).save(file, "JPEG", quality=92, comment=MARK if marked else None)
        else:
            Image.fromarray(rgb).save(file, "PNG", compress_level=3, pnginfo=_png_mark() if marked else None)


def write_label(path: Path, label: np.ndarray, colors: np.ndarray, *, marked: bool = True) -> None:
    """An 8-bit palette PNG whose index is the label's value."""
    image = Image.fromarray(label.astype(np.uint8, copy=False))
    image.putpalette(full_palette(colors).tobytes())
    with atomic_file(path) as file:
        image.save(file, "PNG", pnginfo=_png_mark() if marked else None)


def _png_mark() -> PngInfo:
    info = PngInfo()
    info.add_text("Comment", MARK)
    return info


def is_own_picture(path: Path) -> bool:
    """Whether dpcl wrote this file, and marked it. Only its header is read."""
    with suppress(OSError, ValueError), path.open("rb") as file:
        if tiff := Tiff.open(file):
            return tiff.page.software == MARK
        if image := png_or_jpeg(file):
            return image.info.get("Comment") == MARK or image.info.get("comment") == MARK.encode()
    return False
