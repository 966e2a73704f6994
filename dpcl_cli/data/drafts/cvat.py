"""Drafts in CVAT's own XML, "CVAT for images 1.1"."""

import json
from collections.abc import Callable
from itertools import count
from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from dpcl_cli.data.annotations.shapes import malformed
from dpcl_cli.data.classes import IGNORE, class_name
from dpcl_cli.data.drafts.shapes import COCO_PEN, as_shapes
from dpcl_cli.data.drafts.store import Annotation, Draft, Store, bounds
from dpcl_cli.data.formats.cvat import MAX_BYTES
from dpcl_cli.runs.files import hash_json, write_bytes, write_text
from dpcl_cli.textfiles import read_json_file, read_xml_file

FILE, LABELS = "annotations.xml", "labels.json"


class Cvat(Store):
    HAS_ONE_FILE = True

    @property
    def image_folder(self) -> Path:
        return self.folder / "images"

    def file(self, name: str) -> Path:
        return self.folder / FILE

    def annotate(self, image: Path, label: np.ndarray) -> Annotation:
        polygons, drawn = as_shapes(label, self.background, COCO_PEN)
        shapes = Element("image")
        for index in polygons:
            for polygon in polygons[index]:
                points = ";".join(f"{x},{y}" for x, y in polygon.tolist())
                shapes.append(self._shape("polygon", index, points=points, z_order=0))
        if (is_ignored := label == IGNORE).any():
            shapes.append(self._ignored(is_ignored))
        return Annotation(list(shapes), _hash(shapes), drawn)

    def _shape(self, kind: str, index: int, **fields: object) -> Element:
        texts = {key: str(value) for key, value in fields.items()}
        return Element(kind, {"label": self.labels[index], "source": "auto", "occluded": "0", **texts})

    def _ignored(self, mask: np.ndarray) -> Element:
        rows, columns = bounds(mask)
        box = mask[rows, columns]
        changes = np.flatnonzero(np.diff(box.ravel(), prepend=False))
        lengths = np.diff(changes, prepend=0, append=box.size).tolist()
        place = {"left": columns.start, "top": rows.start, "width": box.shape[1], "height": box.shape[0]}
        return self._shape("mask", IGNORE, rle=", ".join(map(str, lengths)), **place, z_order=1)

    def _load(self) -> Element:
        if (self.folder / FILE).exists():
            return read_xml_file(self.folder / FILE, MAX_BYTES)
        document = Element("annotations")
        SubElement(document, "version").text = "1.1"
        task = SubElement(SubElement(document, "meta"), "task")
        _add_texts(task, id="0", name="drafts", size="0", mode="annotation", labels="")
        return document

    def stored(self) -> Callable[[str], str | None]:
        with malformed(self.folder / FILE):
            return {_name(image): _hash(image) for image in self._load().iterfind("image")}.get

    def save(self, drafts: list[Draft]) -> None:
        document = self._load()
        self._declare(document, {shape.attrib["label"] for draft in drafts for shape in draft.content})
        images = {_name(image): image for image in document.iterfind("image")}
        numbers = (int(number) for image in images.values() if (number := image.get("id", "")).isdecimal())
        ids = count(max(numbers, default=-1) + 1)
        for image, (height, width), shapes in drafts:
            if image.stem not in images:
                fields = {"id": str(next(ids)), "name": image.name, "width": str(width), "height": str(height)}
                images[image.stem] = SubElement(document, "image", fields)
            images[image.stem][:] = shapes
        for size in document.iterfind("meta/*/size"):
            size.text = str(len(images))
        indent(document)
        write_bytes(self.folder / FILE, tostring(document, "utf-8", xml_declaration=True) + b"\n")

    def _declare(self, document: Element, used: set[str]) -> None:
        for labels in document.iterfind("meta/*/labels"):
            known = {class_name(name.text) for name in labels.iterfind("label/name")}
            for index in self.declared(used):
                if class_name(name := self.labels[index]) not in known:
                    label = SubElement(labels, "label")
                    _add_texts(label, name=name, color=self.hex_color(index), type="any", attributes="")

    def write_lists(self) -> None:
        """An upload adds no label to a task, so here they are for the "Raw" tab of its label editor."""
        path = self.folder / LABELS
        present = read_json_file(path, MAX_BYTES) if path.exists() else []
        with malformed(path):
            listed = {class_name(label["name"]) for label in present}
        missing = [
            {"name": name, "color": self.hex_color(index), "type": "any", "attributes": []}
            for index, name in self.labels.items()
            if class_name(name) not in listed
        ]
        if missing:
            write_text(path, json.dumps([*present, *missing], indent=2, ensure_ascii=False) + "\n")


def _add_texts(parent: Element, **texts: str) -> None:
    for tag, text in texts.items():
        SubElement(parent, tag).text = text


def _name(image: Element) -> str:
    return PureWindowsPath(image.attrib["name"]).stem


def _hash(image: Element) -> str:
    return hash_json([(each.tag, each.attrib, (each.text or "").strip()) for each in image.iterfind(".//*")])
