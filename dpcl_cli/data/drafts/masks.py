"""Drafts as exact masks in Pascal VOC's layout, which is CVAT's "Segmentation mask"."""

import hashlib
import io
from pathlib import Path

import numpy as np
from PIL import Image

from dpcl_cli.data.annotations.draft_record import DraftRecord
from dpcl_cli.data.classes import BACKGROUND, class_name
from dpcl_cli.data.drafts.store import Annotation, Draft, Store, as_cell
from dpcl_cli.data.files.folders import find_images
from dpcl_cli.runs.files import write_bytes, write_text

MASKS, LABEL_MAP = "SegmentationClass", "labelmap.txt"


class Masks(Store):
    def __init__(self, record: DraftRecord) -> None:
        super().__init__(record)
        if self.background is not None:
            self.labels[self.background] = BACKGROUND

    @property
    def image_folder(self) -> Path:
        return self.folder / "JPEGImages"

    def file(self, name: str) -> Path:
        return self.folder / MASKS / f"{name}.png"

    def annotate(self, image: Path, label: np.ndarray) -> Annotation:
        mask = Image.fromarray(label)
        mask.putpalette([channel for index in range(256) for channel in self.colors.get(index, (0, 0, 0))])
        mask.save(png := io.BytesIO(), "PNG")
        return Annotation(png.getvalue(), hashlib.sha256(png.getvalue()).hexdigest(), label)

    def save(self, drafts: list[Draft]) -> None:
        for draft in drafts:
            write_bytes(self.file(draft.image.stem), draft.content)

    def write_lists(self) -> None:
        self._settle_colors()
        lines = {i: "{}:{},{},{}::".format(as_cell(name), *self.colors[i]) for i, name in self.labels.items()}
        self.extend_list(LABEL_MAP, ["# label:color_rgb:parts:actions"], lines)
        masks = find_images(self.folder / MASKS) if (self.folder / MASKS).is_dir() else []
        write_text(self.folder / "ImageSets/Segmentation/default.txt", "".join(f"{mask.stem}\n" for mask in masks))

    def _settle_colors(self) -> None:
        """A mask is read by its colours, so those in the label map hold, and no two are alike."""
        settled = {BACKGROUND: 0} | {name: color for name, color in self.listed(LABEL_MAP).items() if color is not None}
        for index in reversed(self.colors):
            color = int.from_bytes(bytes(self.colors[index]))
            while color in settled.values():
                color = (color + 0x010203) % 2**24
            self.colors[index] = list(settled.setdefault(class_name(self.labels[index]), color).to_bytes(3))
