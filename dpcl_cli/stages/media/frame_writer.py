"""The one place where a frame's pixels, classes and confidence become files and figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from dpcl_cli.data.classes import CITYSCAPES_CLASSES, CITYSCAPES_LABEL_IDS, IGNORE, Palette
from dpcl_cli.data.drafts.folder import STORES
from dpcl_cli.data.files.pictures import blend, class_areas, legend, overlay, write_label, write_picture
from dpcl_cli.engine.inference.probabilities import Prediction
from dpcl_cli.errors import DpclError, suggest

UNLABELLED = "unlabelled"  # `prepare` gives no class this name


@dataclass(frozen=True)
class PredictOptions:
    """The flags of `dpcl predict` that say which frames to take, and what to write of them."""

    out: Path
    label_ids: bool = False
    every: int = 1
    frame_labels: bool = False
    confidence_maps: bool = False
    min_confidence: float = 0
    pick: int | None = None
    format: str | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.min_confidence <= 1:
            raise DpclError(f"--min-confidence is {self.min_confidence:g}. Give a probability from 0 to 1, as in 0.8.")
        if self.format is not None and self.format not in STORES:
            raise DpclError(f"Unknown --format '{self.format}'. {suggest(self.format, list(STORES))}")
        if self.format and (self.label_ids or self.frame_labels):
            raise DpclError("--format writes its own labels. Leave out --label-ids and --frame-labels.")

    @property
    def mask_endings(self) -> dict[str, str]:
        """By role, which is the file's key in the JSON."""
        return {"output": ".labels.png"} | ({"confidence_map": ".confidence.png"} if self.confidence_maps else {})

    @property
    def image_endings(self) -> dict[str, str]:
        return self.mask_endings | {"overlay": ".overlay.jpg"}

    @property
    def geotiff_endings(self) -> dict[str, str]:
        """What a georeferenced image gets besides."""
        return {"geotiff": ".labels.tif"} | ({"confidence_geotiff": ".confidence.tif"} if self.confidence_maps else {})

    @property
    def video_endings(self) -> dict[str, str]:
        has_folder = self.frame_labels or self.confidence_maps
        return {"overlay": ".overlay.mp4"} | ({"output": ".frames"} if has_folder else {})


class FrameWriter:
    def __init__(self, palette: Palette, options: PredictOptions) -> None:
        self.palette, self.options, names = palette, options, palette.names
        ids = _label_ids(names) if options.label_ids else list(range(len(names)))
        self.class_ids = dict(zip(names, ids, strict=True))
        self._id_table, self.id_colors = np.full(256, IGNORE, np.uint8), np.zeros((256, 3), np.uint8)
        self._id_table[: len(ids)], self.id_colors[ids] = ids, palette.colors
        self._shown = palette
        if options.min_confidence:
            self._shown = Palette([*names, UNLABELLED], {**palette.own, UNLABELLED: (0, 0, 0)})

    def write(self, outputs: Mapping[str, Path], pixels: np.ndarray, prediction: Prediction) -> dict[str, Any]:
        """Writes a file for each role in `outputs`, and returns the frame's figures."""
        classes = prediction.sure_classes(self.options.min_confidence)
        if path := outputs.get("output"):
            write_label(path, self.as_ids(classes), self.id_colors)
        if path := outputs.get("confidence_map"):
            write_picture(path, cv2.convertScaleAbs(prediction.confidence, alpha=255))
        if path := outputs.get("overlay"):
            self.write_overlay(path, pixels, classes)
        areas = dict(zip(self.palette.names, class_areas(classes), strict=False))
        return {"confidence": prediction.mean_confidence, "areas": areas}

    def as_ids(self, classes: np.ndarray) -> np.ndarray:
        return cv2.LUT(classes, self._id_table)

    def write_overlay(self, path: Path, pixels: np.ndarray, classes: np.ndarray) -> None:
        write_picture(path, overlay(pixels, self._as_shown(classes), self._shown))

    def tinted(self, pixels: np.ndarray, prediction: Prediction) -> np.ndarray:
        """An overlay without its legend."""
        return blend(pixels, self._as_shown(prediction.sure_classes(self.options.min_confidence)), self._shown)

    def full_legend(self, width: int) -> np.ndarray:
        return legend(self._shown, range(len(self._shown.names)), width)

    def _as_shown(self, classes: np.ndarray) -> np.ndarray:
        """In a picture, unlabelled pixels are one more class, so that the legend names them."""
        return np.minimum(classes, len(self.palette.names)) if self.options.min_confidence else classes


def _label_ids(classes: Sequence[str]) -> list[int]:
    ids = dict(zip(CITYSCAPES_CLASSES, CITYSCAPES_LABEL_IDS, strict=True))
    if foreign := [name for name in classes if name.casefold() not in ids]:
        raise DpclError(f"Cityscapes has no label id for the model's {', '.join(foreign)}. Leave --label-ids out.")
    return [ids[name.casefold()] for name in classes]
