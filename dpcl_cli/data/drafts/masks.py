"""Drafts as exact masks in Pascal VOC's layout, which is CVAT's "Segmentation mask"."""

import hashlib
import io
from pathlib import Path

import numpy as np
from PIL import Image

from dpcl_cli.data.annotations.draft_record import DraftRecord
from dpcl_cli.data.classes import BACKGROUND
from dpcl_cli.data.drafts.store import Annotation, Draft, Store, as_cell
from dpcl_cli.data.files.folders import find_images
from dpcl_cli.runs.files import write_bytes, write_text

MASKS = "SegmentationClass"


class Masks(Store):
    def __init__(self, record: DraftRecord) -> None:
        super().__init__(record)
        # A mask is read by its colours, so no two are alike, and black is kept for the background.
        taken = {0}
        for index in reversed(self.colors):
            color = int.from_bytes(bytes(self.colors[index]))
            while color in taken:
                color = (color + 0x010203) % 2**24
            taken.add(color)
            self.colors[index] = list(color.to_bytes(3))
        if self.background is not None:
            self.labels[self.background], self.colors[self.background] = BACKGROUND, [0, 0, 0]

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
        lines = ["{}:{},{},{}::".format(as_cell(name), *self.colors[index]) for index, name in self.labels.items()]
        self.write_once("labelmap.txt", ["# label:color_rgb:parts:actions", *lines])
        masks = find_images(self.folder / MASKS) if (self.folder / MASKS).is_dir() else []
        write_text(self.folder / "ImageSets/Segmentation/default.txt", "".join(f"{mask.stem}\n" for mask in masks))
