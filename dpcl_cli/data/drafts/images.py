"""A draft's image, which every tool shows just as the model saw it."""

import io
from pathlib import Path

import numpy as np
from PIL import Image

from dpcl_cli.data.files.images import UnusableFile, as_rgb, decode_image, read_file
from dpcl_cli.data.files.pictures import write_picture
from dpcl_cli.runs.files import write_bytes

_SUFFIXES = {"JPEG": ".jpg", "PNG": ".png"}


def write_image(folder: Path, name: str, pixels: np.ndarray, source: Path | None) -> Path:
    """A copy of the source if that is an upright JPEG or PNG of just these pixels, else a PNG of them."""
    if source and (plain := _plain_file(source, pixels)):
        content, suffix = plain
        write_bytes(path := folder / f"{name}{suffix}", content)
    else:
        write_picture(path := folder / f"{name}.png", pixels, marked=False)
    return path


def _plain_file(source: Path, pixels: np.ndarray) -> tuple[bytes, str] | None:
    try:
        header = Image.open(io.BytesIO(content := read_file(source)), formats=list(_SUFFIXES))
        if header.format not in _SUFFIXES or header.mode not in ("RGB", "L") or header.has_transparency_data:
            return None
        stored = decode_image(content, source)
    except (OSError, UnusableFile):
        return None
    is_plain = (stored.orientation, stored.pages) == (1, 1) and np.array_equal(as_rgb(stored.rows.values), pixels)
    return (content, _SUFFIXES[header.format]) if is_plain else None
