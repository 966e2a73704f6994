"""COCO JSON: polygons and run lengths, in one file or in one for each split."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from dpcl_cli.data.annotations.canvas import Canvas
from dpcl_cli.data.annotations.draft_record import DraftRecord
from dpcl_cli.data.annotations.image_search import ImageSearch
from dpcl_cli.data.annotations.interface import Entry, Evidence, Export, Format, Pair
from dpcl_cli.data.annotations.patterns import SPLIT, match, parts_of, split_named_by, split_of
from dpcl_cli.data.annotations.shapes import (
    BOXES_NOTE,
    Shape,
    bare_box,
    from_polygons,
    from_runs,
    malformed,
    paint,
    resized,
)
from dpcl_cli.data.classes import BACKGROUND, class_name
from dpcl_cli.data.description import Description
from dpcl_cli.errors import DpclError
from dpcl_cli.textfiles import read_json_file, text_at_ends

MAX_BYTES = 2 * 2**30
PLACES = ("*.json", "annotations/*.json", f"{SPLIT}/*.json", f"{SPLIT}/annotations/*.json")


def find(root: Path, description: Description) -> Export | None:
    patterns = [description.labels] if description.labels else PLACES
    parts = (part for pattern in patterns for part in match(root, pattern))
    found = [path for part in parts for path in part.paths(root, (".json",)) if _may_be_coco(root / path)]
    # COCO's own download has captions, keypoints and stuff beside the instances, all of the same images.
    files = [path for path in found if not description.labels and "instances" in Path(path).name.lower()] or found
    reader = _Reader(root, description)
    if not (used := [file for file in files if reader.add(file)]):
        return None
    if not reader.shapes and not reader.has_drafts:
        content = "boxes or keypoints, and no outlines" if reader.boxes else "no annotations"
        raise DpclError(f"{root / used[0]} holds {content}. Export it again for segmentation.")
    notes = [BOXES_NOTE.format(reader.boxes)] if reader.boxes else []
    if others := [path for path in found if path not in files]:
        notes.append(f"Not read: {', '.join(others[:8])}. To read other files, name them with --labels.")
    return Export(
        "COCO",
        root,
        parts_of(pair.image for pair in reader.pairs),
        [],
        list(reader.legend.values()),
        [root / file for file in used],
        pairs=reader.pairs,
        skipped=reader.skipped,
        draw=reader.draw,
        notes=notes,
    )


def _may_be_coco(path: Path) -> bool:
    return bool(re.search(r'"(categories|category_id|file_name|annotations)"\s*:', text_at_ends(path)))


class _Reader:
    def __init__(self, root: Path, description: Description) -> None:
        self.root, self.search = root, ImageSearch(root, description.images)
        self.legend = {BACKGROUND: Entry(BACKGROUND)}
        self.frames: dict[str, tuple[Any, list[Any], dict[Any, str]]] = {}  # record, annotations, names by id
        self.pairs: list[Pair] = []
        self.skipped: dict[str, str] = {}
        self.shapes = self.boxes = 0
        self.has_drafts = bool(DraftRecord.read(root))  # all of whose frames may be empty

    def add(self, file: str) -> bool:
        """False if the file is not COCO's after all."""
        document = read_json_file(self.root / file, MAX_BYTES)
        if not isinstance(document, dict) or not {"images", "annotations", "categories"} <= document.keys():
            return False
        if not document["annotations"] and not self.has_drafts:  # as for a challenge's test images
            self.skipped[file] = "it has no annotation at all, so its images are left out"
            return True
        split = split_named_by(file)
        with malformed(self.root / file):
            if any("segments_info" in first for first in document["annotations"][:1]):
                raise DpclError(
                    f"{self.root / file} is panoptic COCO, which dpcl cannot read. Export COCO instances or PNG masks."
                )
            by_image = defaultdict(list)
            for annotation in document["annotations"]:
                by_image[str(annotation["image_id"])].append(annotation)
            kinds = Counter(map(_has_outline, document["annotations"]))
            self.shapes, self.boxes = self.shapes + kinds[True], self.boxes + kinds[False]
            names = self._add_categories(document["categories"], document["annotations"])
            written = [record["file_name"] for record in document["images"]]
            for record, image in zip(document["images"], self.search.locate(written, file, split), strict=True):
                if image is None:
                    self.skipped[record["file_name"]] = f"{file} lists the image, but it is not there"
                elif image in self.frames:
                    self.skipped[f"{image} in {file}"] = "the image is listed twice, and only the first entry is used"
                else:
                    self.frames[image] = record, by_image[str(record["id"])], names
                    self.pairs.append(Pair(image, file, split or split_of(image)))
        return True

    def _add_categories(self, categories: list[Any], annotations: Iterable[Any]) -> dict[Any, str]:
        used = {str(annotation["category_id"]) for annotation in annotations}
        parents = {each.get("supercategory") for each in categories if each.get("supercategory") != each["name"]}
        for category in sorted(categories, key=lambda category: int(category["id"])):
            # Roboflow adds the project's name as an unused parent of all classes.
            if str(category["id"]) in used or category["name"] not in parents or int(category["id"]) != 0:
                name = class_name(category["name"])
                self.legend.setdefault(name, Entry(name, color=_color(category.get("color"))))
        return {str(category["id"]): class_name(category["name"]) for category in categories}

    def draw(self, pair: Pair, canvas: Canvas, index_of: Callable[[str], int]) -> np.ndarray:
        record, annotations, names = self.frames[pair.image]
        with malformed(self.root / pair.image):
            stated = canvas.size(record.get("height"), record.get("width"))
            size = stated[::-1] if canvas.stretches(stated) else stated
            shapes = [_shape(each, index_of(names[str(each["category_id"])]), stated, size) for each in annotations]
            return paint(shapes, size, index_of(BACKGROUND))


def _color(color: Any) -> int | None:
    if isinstance(color, str) and re.fullmatch("#[0-9a-fA-F]{6}", color):
        return int(color[1:], 16)
    is_rgb = isinstance(color, list) and len(color) == 3 and all(isinstance(c, int) and 0 <= c < 256 for c in color)
    return int.from_bytes(bytes(color)) if is_rgb else None


def _has_outline(annotation: dict[str, Any]) -> bool:
    """Tools leave it out in many ways: null, [], [[]], a polygon of two points, or run lengths without a run."""
    outline = annotation.get("segmentation")
    if isinstance(outline, dict):
        return bool(outline.get("counts"))
    if isinstance(outline, list):
        return any(len(polygon) >= (3 if isinstance(polygon[0], list) else 6) for polygon in _polygons(outline))
    return bool(outline)


def _polygons(outline: list[Any]) -> list[Any]:
    return list(filter(None, outline if any(isinstance(each, list) for each in outline) else [outline]))


def _shape(annotation: dict[str, Any], index: int, stated: tuple[int, int], size: tuple[int, int]) -> Shape:
    """Drawn at `size`, from coordinates that are for the `stated` size."""
    outline, is_crowd = annotation.get("segmentation", ()), bool(annotation.get("iscrowd"))

    def scaled(numbers: Any) -> list[float]:
        points = np.asarray(numbers, np.float64).reshape(-1, 2)
        return (points if size == stated else points * size[::-1] / stated[::-1]).ravel().tolist()

    if not _has_outline(annotation):
        left, top, width, height = scaled(annotation.get("bbox") or (0, 0, 0, 0))
        return bare_box(left, top, width, height, size)
    if not isinstance(outline, dict):
        return Shape(index, from_polygons(map(scaled, _polygons(outline)), size), is_crowd)
    if tuple(outline["size"]) == size:
        return Shape(index, from_runs(outline["counts"], size), is_crowd)
    if tuple(outline["size"]) != stated:
        raise ValueError(f"its run lengths are for the size {outline['size']}")
    return Shape(index, resized(from_runs(outline["counts"], stated), size), is_crowd)


FORMAT = Format(Evidence.SHAPE_EXPORT, find)
