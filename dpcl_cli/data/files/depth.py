"""Images of more than 8 bits, brought to the 8 that the networks read."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np

Limits = tuple[float, float]
Depth = Literal["full", "stretch", "auto"] | Limits
"""`full` keeps the type's range: 0 to 65535, or for floats 0 to 1 or to 255. `stretch` spreads each image between two
of its own percentiles. `auto` stretches only an image that `full` would leave faint. `Limits` are the values that
become black and white in every image that `fits` them, and any other is stretched."""

PERCENTILES = (0.1, 99.9)
FAINT_LEVELS = 64
NO_DATA = -9999  # and below: how maps mark a gap


def to_bytes(values: np.ndarray, depth: Depth) -> np.ndarray:
    return conversion(values, depth)(values)


def conversion(sample: np.ndarray, depth: Depth) -> Callable[[np.ndarray], np.ndarray]:
    """To bytes, for every part of the image that `sample` is from."""
    if sample.dtype == np.uint8:
        return np.asarray
    if depth == "full" or (depth == "auto" and not is_faint(sample)):
        return partial(_full, white=_white(sample))
    return partial(_stretched, *(depth if isinstance(depth, tuple) and fits(sample, depth) else limits_of(sample)))


def fits(values: np.ndarray, limits: Limits) -> bool:
    """False for an image in other units: it lies well outside the limits, or they leave it no contrast at all."""
    if not (known := _finite(values)).size:
        return True
    (low, high), (darkest, brightest) = limits, limits_of(known)
    margin = (high - low) / 4
    return low - margin <= float(np.median(known)) <= high + margin and not 0 < brightest - darkest < margin / 256


def is_faint(values: np.ndarray) -> bool:
    """Whether scaling by the type's range would leave little contrast. False for an image widened from 8 bits."""
    pixels, (low, high), is_float = _full(values, _white(values)), limits_of(values), values.dtype.kind == "f"
    if any(np.allclose(values, pixels * step, rtol=0, atol=1e-5) for step in _widenings(is_float)):
        return False
    darkest, brightest = limits_of(pixels)
    return high > low and (brightest - darkest < FAINT_LEVELS or low < 0 or high > (255 if is_float else 65535))


def describe(depth: Depth) -> dict[str, Any]:
    """The rule for a program that applies it by itself."""
    if isinstance(depth, tuple):
        return {"rule": "fixed", "limits": depth}
    return {"rule": depth} | ({} if depth == "full" else {"percentiles": PERCENTILES})


def _widenings(is_float: bool) -> tuple[np.float32, ...]:
    return tuple(map(np.float32, (1 / 255, 1) if is_float else (256, 257)))


def _stretched(low: float, high: float, values: np.ndarray) -> np.ndarray:
    scaled = (np.nan_to_num(values, nan=low).clip(low, high) - low) * (255 / (high - low) if high > low else 0)
    return np.rint(scaled).astype(np.uint8)


def _white(values: np.ndarray) -> int:
    """Of floats."""
    return 255 if (values > 1).any() else 1


def _full(values: np.ndarray, white: int) -> np.ndarray:
    if values.dtype.kind != "f":
        return ((values if values.dtype == np.uint16 else values.astype(np.int64).clip(0, 65535)) >> 8).astype(np.uint8)
    return np.rint((np.nan_to_num(values) / white).clip(0, 1) * np.float32(255)).astype(np.uint8)


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values) & (values > NO_DATA)] if values.dtype.kind in "fi" else values


def limits_of(values: np.ndarray) -> Limits:
    if not (known := _finite(values)).size:
        return 0, 0
    low, high = np.percentile(known, PERCENTILES).tolist()
    return (low, high) if high > low else (float(known.min()), float(known.max()))
