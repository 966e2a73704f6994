"""HLG, PQ and wide-gamut pixels as a BT.709 screen would show them, by the curves of ITU-R BT.2100."""

import re
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

# The codes of ITU-T H.273, which FFmpeg, AVIF and PNG share.
BT709, BT2020, DISPLAY_P3 = 1, 9, 12
PQ, HLG = 16, 18

WHITE_NITS, HLG_PEAK_NITS, HLG_GAMMA = 203, 1000, 1.2  # of BT.2408
SCREEN_GAMMA = 2.4
KNEE = 0.75  # of white's light. What is brighter is compressed, so that highlights keep their detail
LEVELS = 65535
BLOCK_PIXELS = 1 << 16
_LUMINANCE = np.array([[0.2627, 0.6780, 0.0593]], np.float32)
_TO_BT709 = {
    BT709: np.eye(3),
    BT2020: np.array([[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]]),
    DISPLAY_P3: np.array([[1.2249, -0.2249, 0], [-0.0421, 1.0421, 0], [-0.0196, -0.0786, 1.0983]]),
}


class ColorTags(NamedTuple):
    primaries: int
    transfer: int

    @property
    def is_hdr(self) -> bool:
        return self.transfer in (PQ, HLG)

    @property
    def needs_converting(self) -> bool:
        return self.is_hdr or self.primaries == BT2020


def still_tags(content: bytes) -> ColorTags | None:
    """Those of a PNG or an AVIF. The first in an AVIF are the picture's own; later ones may be a gain map's."""
    if content.startswith(b"\x89PNG"):
        found = re.search(rb"(?s)\0\0\0\x04cICP(.)(.)", content[: content.find(b"IDAT")])
    elif content[4:8] == b"ftyp":
        found = re.search(rb"(?s)\0\0\0\x13colrnclx\0(.)\0(.)", content[: content.find(b"mdat")])
    else:
        return None
    return ColorTags(found[1][0], found[2][0]) if found else None


def to_bt709(signal: np.ndarray, tags: ColorTags) -> np.ndarray:
    """H×W×3 bytes, from full-range RGB of 8 or 16 bits."""
    pixels, rows = np.empty(signal.shape, np.uint8), max(BLOCK_PIXELS // signal.shape[1], 1)
    to_light = _light_table(tags.transfer)[:: 257 if signal.dtype == np.uint8 else 1]
    for top in range(0, len(signal), rows):
        light = to_light[signal[top : top + rows]]
        if tags.transfer == HLG:  # which records the scene's light, and leaves it to the screen to add contrast
            light *= (HLG_PEAK_NITS / WHITE_NITS * cv2.transform(light, _LUMINANCE) ** (HLG_GAMMA - 1))[..., None]
        light = cv2.transform(light, _TO_BT709.get(tags.primaries, _TO_BT709[BT2020]))
        if tags.is_hdr:
            light *= _highlight_gain(light)[..., None]
        pixels[top : top + rows] = np.rint(255 * light.clip(0, 1) ** (1 / SCREEN_GAMMA))
    return pixels


def _highlight_gain(light: np.ndarray) -> np.ndarray:
    """One factor for all channels keeps the hue. The curve leaves the knee smoothly, and never reaches 1."""
    excess = np.maximum(np.maximum(light[..., 0], light[..., 1]), light[..., 2]).clip(KNEE) - KNEE
    return (KNEE + (1 - KNEE) * excess / (excess + 1 - KNEE)) / (KNEE + excess)


@cache
def _light_table(transfer: int) -> np.ndarray:
    """For each 16-bit code. White is 1, but for HLG, where the peak is."""
    signal = np.linspace(0, 1, LEVELS + 1)
    if transfer == PQ:
        root = signal ** (1 / 78.84375)
        nits = 10_000 * (np.maximum(root - 0.8359375, 0) / (18.8515625 - 18.6875 * root)) ** (1 / 0.1593017578125)
        light = nits / WHITE_NITS
    elif transfer == HLG:
        light = np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12)
    else:
        light = signal**SCREEN_GAMMA
    return light.astype(np.float32)
