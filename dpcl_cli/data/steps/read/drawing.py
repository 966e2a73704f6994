"""Labels that an export holds as shapes, drawn into the run. Each file is named by the hash of its pixels."""

import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path

import cv2
import numpy as np

from dpcl_cli.data.annotations.canvas import Canvas
from dpcl_cli.data.annotations.interface import Draw, Pair
from dpcl_cli.data.files.images import header_orientation, resize_label, shown_size
from dpcl_cli.runs.files import write_bytes

DRAWN = "labels"


def drawn_pixels(draw: Draw, index_of: Callable[[str], int], root: Path, pair: Pair) -> np.ndarray:
    path = root / pair.image
    canvas = Canvas(shown_size(path), bool(pair.exif) and header_orientation(path) >= 5, pair.exif)
    label = draw(pair, canvas, index_of)
    height, width = label.shape
    return resize_label(label, (width, height)) if canvas.stretches((height, width)) else label


def draw_label(pixels_of: Callable[[Pair], np.ndarray], folder: Path, pair: Pair) -> Pair:
    """The pair with the absolute path of its drawn label."""
    label = pixels_of(pair)
    name = hashlib.sha256(repr(label.shape).encode() + label.tobytes()).hexdigest()
    path, content = folder.absolute() / DRAWN / name[:2] / f"{name}.png", cv2.imencode(".png", label)[1].tobytes()
    if not path.is_file() or path.read_bytes() != content:
        write_bytes(path, content)
    return pair._replace(label=path.as_posix(), pixel_hash=name)


def remove_unused(folder: Path, pairs: Iterable[Pair]) -> None:
    used = {pair.label for pair in pairs}
    for path in (folder.absolute() / DRAWN).glob("*/*"):
        if path.as_posix() not in used:
            path.unlink()
