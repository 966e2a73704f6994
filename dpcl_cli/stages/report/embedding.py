"""The run's pictures as data URIs. No hash covers pictures, so any of them may be missing or damaged."""

import base64
import io
from pathlib import Path

import numpy as np
from PIL import Image

from dpcl_cli.data.files.images import read_image
from dpcl_cli.errors import DpclError

JPEG_QUALITY = 80


def data_uri(subtype: str, content: bytes) -> str:
    return f"data:image/{subtype};base64,{base64.b64encode(content).decode()}"


def photo(path: Path) -> str | None:
    try:
        return _jpeg(read_image(path))
    except DpclError:
        return None


def panels(path: Path) -> list[str]:
    """Input, projection, prediction and truth, cut apart so that a narrow screen can wrap them."""
    try:
        image, projection, prediction, truth = np.hsplit(read_image(path), 4)
    except (DpclError, ValueError):
        return []
    return [_jpeg(image), _jpeg(projection), _palette_png(prediction), _palette_png(truth)]


def _jpeg(rgb: np.ndarray) -> str:
    content = io.BytesIO()
    Image.fromarray(rgb).save(content, "JPEG", quality=JPEG_QUALITY, optimize=True)
    return data_uri("jpeg", content.getvalue())


def _palette_png(rgb: np.ndarray) -> str:
    """Keeps the legend's exact colours, and is smaller than a JPEG of flat regions."""
    content = io.BytesIO()
    Image.fromarray(rgb).quantize().save(content, "PNG")
    return data_uri("png", content.getvalue())
