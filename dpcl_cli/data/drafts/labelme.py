"""Drafts for LabelMe: each image with a JSON file beside it."""

import base64
import hashlib
import io
import json
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from dpcl_cli.data.classes import IGNORE, NO_CLASS
from dpcl_cli.data.drafts.shapes import LABELME_PEN, as_shapes
from dpcl_cli.data.drafts.store import Annotation, Draft, Store, as_cell, bounds
from dpcl_cli.runs.files import write_bytes

VERSION = "5.4.0"  # the first with shapes that are masks


class LabelMe(Store):
    @property
    def image_folder(self) -> Path:
        return self.folder

    def file(self, name: str) -> Path:
        return self.folder / f"{name}.json"

    def annotate(self, image: Path, label: np.ndarray) -> Annotation:
        polygons, drawn = as_shapes(label, self.background, LABELME_PEN)
        shapes = [self._shape(index, "polygon", each.tolist()) for index in polygons for each in polygons[index]]
        if (is_ignored := label == IGNORE).any():
            shapes.append(self._ignored(is_ignored))
        document = {
            "version": VERSION,
            "flags": {},
            "shapes": shapes,
            "imagePath": image.name,
            "imageData": None,
            "imageHeight": label.shape[0],
            "imageWidth": label.shape[1],
        }
        content = json.dumps(document).encode()
        return Annotation(content, hashlib.sha256(content).hexdigest(), drawn)

    def _shape(self, index: int, kind: str, points: list[list[int]]) -> dict[str, Any]:
        return {"label": self.labels[index], "points": points, "group_id": None, "shape_type": kind, "flags": {}}

    def _ignored(self, mask: np.ndarray) -> dict[str, Any]:
        rows, columns = bounds(mask)
        Image.fromarray(mask[rows, columns].astype(np.uint8)).save(png := io.BytesIO(), "PNG")
        corners = [[columns.start, rows.start], [columns.stop - 1, rows.stop - 1]]
        return self._shape(IGNORE, "mask", corners) | {"mask": base64.b64encode(png.getvalue()).decode()}

    def save(self, drafts: list[Draft]) -> None:
        for draft in drafts:
            write_bytes(self.file(draft.image.stem), draft.content)

    def write_lists(self) -> None:
        classes = {
            index: as_cell(name) for index, name in self.labels.items() if index not in (self.background, IGNORE)
        }
        uncovered = self.labels[IGNORE] if self.background is None else "_background_"
        self.extend_list("labels.txt", [NO_CLASS, uncovered], classes)
