"""Drafts in one COCO file, laid out as CVAT and Datumaro expect."""

import json
from collections import defaultdict
from collections.abc import Callable
from itertools import count
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from pycocotools import mask as runs

from dpcl_cli.data.annotations.shapes import Shape, from_polygons, malformed, paint
from dpcl_cli.data.classes import IGNORE, class_name
from dpcl_cli.data.drafts.shapes import COCO_PEN, as_shapes
from dpcl_cli.data.drafts.store import Annotation, Draft, Store
from dpcl_cli.data.formats.coco import MAX_BYTES
from dpcl_cli.runs.files import hash_json, write_text
from dpcl_cli.textfiles import read_json_file

FILE = "annotations/instances_default.json"
_IDS = ("id", "image_id", "category_id")


class Coco(Store):
    HAS_ONE_FILE = True

    @property
    def image_folder(self) -> Path:
        exported = self.folder / "images/default"  # by CVAT, over the drafts. One folder has to hold all frames
        return exported if exported.is_dir() else self.folder / "images"

    def file(self, name: str) -> Path:
        return self.folder / FILE

    def annotate(self, image: Path, label: np.ndarray) -> Annotation:
        if (label == IGNORE).any():  # COCO has no layers, so only exact masks keep the classes off those pixels
            objects, drawn = self._masks(label), label
        else:
            objects, drawn = self._polygons(label)
        return Annotation(objects, hash_json([(class_name(name), fields) for name, fields in objects]), drawn)

    def _masks(self, label: np.ndarray) -> list[tuple[str, dict[str, Any]]]:
        objects = []
        for index in np.unique(label).tolist():
            if index != self.background:
                encoded = runs.encode(np.asfortranarray(label == index))
                segmentation = {"size": list(label.shape), "counts": encoded["counts"].decode()}
                objects.append((self.labels[index], _fields(segmentation, encoded)))
        return objects

    def _polygons(self, label: np.ndarray) -> tuple[list[tuple[str, dict[str, Any]]], np.ndarray]:
        objects, shapes = [], []
        for index, polygons in as_shapes(label, self.background, COCO_PEN).polygons.items():
            for segmentation in ([polygon.ravel().tolist()] for polygon in polygons):
                shapes.append(Shape(index, encoded := from_polygons(segmentation, label.shape)))
                objects.append((self.labels[index], _fields(segmentation, encoded)))
        return objects, paint(shapes, label.shape, IGNORE if self.background is None else self.background)

    def _load(self) -> dict[str, Any]:
        if (self.folder / FILE).exists():
            return read_json_file(self.folder / FILE, MAX_BYTES)
        return {"info": {}, "licenses": [], "categories": [], "images": [], "annotations": []}

    def stored(self) -> Callable[[str], str | None]:
        document, objects = self._load(), defaultdict(list)
        with malformed(self.folder / FILE):
            names = {category["id"]: class_name(category["name"]) for category in document["categories"]}
            for each in document["annotations"]:
                fields = {key: value for key, value in each.items() if key not in _IDS}
                objects[each["image_id"]].append((names[each["category_id"]], fields))
            return {_name(image): hash_json(objects[image["id"]]) for image in document["images"]}.get

    def save(self, drafts: list[Draft]) -> None:
        document = self._load()
        category_ids = self._declare(document["categories"], {name for draft in drafts for name, _ in draft.content})
        image_ids = {_name(image): image["id"] for image in document["images"]}
        replaced = {image_ids.get(draft.image.stem) for draft in drafts}
        annotations = [each for each in document["annotations"] if each["image_id"] not in replaced]
        new_image_ids, new_annotation_ids = _free_ids(document["images"]), _free_ids(annotations)
        for image, (height, width), objects in drafts:
            if (image_id := image_ids.get(image.stem)) is None:
                image_id = next(new_image_ids)
                document["images"].append({"id": image_id, "file_name": image.name, "height": height, "width": width})
            for name, fields in objects:
                ids = next(new_annotation_ids), image_id, category_ids[class_name(name)]
                annotations.append(dict(zip(_IDS, ids, strict=True)) | fields)
        write_text(self.folder / FILE, json.dumps(document | {"annotations": annotations}))

    def _declare(self, categories: list[dict[str, Any]], used: set[str]) -> dict[str, Any]:
        """Adds the categories that are missing, and returns the ids of all."""
        known, ids = {class_name(category["name"]) for category in categories}, _free_ids(categories)
        for index in self.declared(used):
            if class_name(name := self.labels[index]) not in known:
                categories.append({"id": next(ids), "name": name, "supercategory": "", "color": self.hex_color(index)})
        return {class_name(category["name"]): category["id"] for category in categories}

    def write_lists(self) -> None:
        """The categories are the list."""


def _fields(segmentation: Any, encoded: Any) -> dict[str, Any]:
    return {
        "segmentation": segmentation,
        "area": int(runs.area(encoded)),
        "bbox": runs.toBbox(encoded).tolist(),
        "iscrowd": int(isinstance(segmentation, dict)),  # which is how COCO announces run lengths
    }


def _name(image: dict[str, Any]) -> str:
    return PureWindowsPath(image["file_name"]).stem


def _free_ids(records: list[dict[str, Any]]) -> "count[int]":
    return count(max((record["id"] for record in records if isinstance(record.get("id"), int)), default=0) + 1)
