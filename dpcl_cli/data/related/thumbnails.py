"""A frame in 256 bytes, by which it is compared with others."""

import base64
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

SIDE = 16
CHUNK = 512  # frames that are held as floats at a time
BLANK = ""


class Sketch(NamedTuple):
    """All that is compared of a frame."""

    name: str
    sha256: str
    size: tuple[int, int]
    thumbnail: str | None  # None in an index from before there were any


def make_thumbnail(pixels: np.ndarray) -> str:
    """Grey, at full contrast, as base64."""
    grey = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY)
    reduced = cv2.resize(grey, [min(side, 8 * SIDE) for side in grey.shape[::-1]], interpolation=cv2.INTER_AREA)
    small = cv2.resize(reduced.astype(np.float32), (SIDE, SIDE), interpolation=cv2.INTER_AREA)
    if (contrast := np.ptp(small)) < 0.01:
        return BLANK
    return base64.b64encode(np.rint((small - small.min()) * (255 / contrast)).astype(np.uint8).tobytes()).decode()


def decode_thumbnails(sketches: Sequence[Sketch]) -> np.ndarray:
    """N×SIDE×SIDE bytes."""
    thumbnails = np.empty((len(sketches), SIDE * SIDE), np.uint8)
    for row, sketch in zip(thumbnails, sketches, strict=True):
        row[:] = np.frombuffer(base64.b64decode(sketch.thumbnail or BLANK), np.uint8)
    return thumbnails.reshape(-1, SIDE, SIDE)


def turned(thumbnails: np.ndarray) -> np.ndarray:
    """N×8×SIDE×SIDE: each in every quarter turn, mirrored and not."""
    sides = (thumbnails, thumbnails[..., ::-1])
    return np.stack([np.rot90(side, turns, (1, 2)) for side in sides for turns in range(4)], axis=1)


def shades(thumbnails: np.ndarray) -> np.ndarray:
    """Unit vectors that brightness and contrast do not change."""
    values = thumbnails.reshape(*thumbnails.shape[:-2], SIDE * SIDE).astype(np.float32)
    return _unit(values - values.mean(-1, keepdims=True))


def edges(thumbnails: np.ndarray) -> np.ndarray:
    """Likewise, of the steps between pixels. They tell apart frames with one layout, such as retinas."""
    values, shape = thumbnails.astype(np.float32), (*thumbnails.shape[:-2], SIDE * (SIDE - 1))
    return _unit(np.concatenate([np.diff(values, axis=axis).reshape(shape) for axis in (-1, -2)], axis=-1))


def distance(cosine: np.ndarray) -> np.ndarray:
    """Between unit vectors."""
    return np.sqrt(np.maximum(2 - 2 * cosine, 0))


def chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + CHUNK) for start in range(0, count, CHUNK))


def sample_places(count: int, limit: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, limit)).astype(int)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None]
