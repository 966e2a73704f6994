"""LabelMe: for each image a JSON file of shapes, drawn as its own converter draws them. X-AnyLabeling adds a few."""

import base64
import io
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL import Image, ImageDraw
from pycocotools import mask as runs

from dpcl_cli.data.annotations.canvas import Canvas
from dpcl_cli.data.annotations.class_lists import find_class_list
from dpcl_cli.data.annotations.interface import NO_LABEL, Entry, Evidence, Export, Format, Pair
from dpcl_cli.data.annotations.patterns import Part, folder_of, join, match, parts_of, split_of
from dpcl_cli.data.annotations.shapes import MAX_REACH, from_polygons, malformed
from dpcl_cli.data.classes import BACKGROUND, class_name
from dpcl_cli.data.description import Description
from dpcl_cli.data.files.folders import plain_name
from dpcl_cli.data.files.images import checked_size
from dpcl_cli.errors import DpclError
from dpcl_cli.textfiles import read_json_file, text_at_ends

MAX_BYTES = 256 * 2**20  # a file may hold its image
LINE_WIDTH, POINT_RADIUS = 10, 5
X_ANY_SHAPES = {"rotation", "quadrilateral", "cuboid"}


def find(root: Path, description: Description) -> Export | None:
    images = match(root, description.images) if description.images else [Part(".")]
    labels = match(root, description.labels) if description.labels else [Part(".")]
    found = (path for part in labels for path in part.paths(root, (".json",)))
    if not (files := [path for path in found if '"shapes"' in text_at_ends(root / path)]):
        return None
    by_stem = {_stem(path): path for part in images for path in part.paths(root)}
    by_name: dict[str, str | None] = {}
    for stem, path in by_stem.items():
        by_name[Path(stem).name] = None if Path(stem).name in by_name else path
    pictured = {folder_of(path) for path in by_stem.values()}
    pairs: dict[str, Pair] = {}
    skipped, names, kinds = {}, set(), set()
    for file in files:
        try:
            document = read_json_file(root / file, MAX_BYTES)
            with malformed(root / file):
                names |= {class_name(shape["label"]) for shape in document["shapes"]}
                kinds |= {shape.get("shape_type") for shape in document["shapes"]}
                written = os.path.normpath(join(folder_of(file), str(document.get("imagePath")).replace("\\", "/")))
        except DpclError as error:
            skipped[file] = str(error).replace(str(root / file), "it").removeprefix("Cannot use it: ")
            continue
        # Files get renamed and moved, and `imagePath` stays as it was.
        image = by_stem.get(_stem(file)) or by_stem.get(_stem(Path(written).as_posix()))
        if image is None and folder_of(file) not in pictured:
            image = by_name.get(Path(_stem(file)).name)
        if image is None and document.get("imageData") and not description.images:  # which may leave it out
            image = file
        if image is None or image in pairs:
            skipped[file] = f"{pairs[image].label} is for the same image" if image else "the label has no image file"
        else:
            pairs[image] = Pair(image, file, split_of(image) or split_of(file), origins=(file,))
    folders = parts_of(pairs)
    skipped |= {path: NO_LABEL for part in folders for path in part.paths(root) if path not in pairs}
    listed, lists = find_class_list([root])
    legend = [Entry(BACKGROUND), *listed, *map(Entry, sorted(names))]
    has_outline = kinds.isdisjoint(X_ANY_SHAPES)

    def draw(pair: Pair, canvas: Canvas, index_of: Callable[[str], int]) -> np.ndarray:
        document = read_json_file(root / pair.label, MAX_BYTES)
        with malformed(root / pair.label):
            size = canvas.size(document.get("imageHeight"), document.get("imageWidth"))
            label = Image.new("L", size[::-1], index_of(BACKGROUND))
            for shape in document["shapes"]:
                _draw_shape(label, shape, index_of(class_name(shape["label"])), has_outline)
        return np.asarray(label)

    embedded = sum(pair.image == pair.label for pair in pairs.values())
    notes = [f"{embedded} images have no separate file, so they are read from their JSON files."] if embedded else []
    return Export(
        "LabelMe" if has_outline else "X-AnyLabeling",
        root,
        folders,
        parts_of(files),
        legend,
        lists,
        pairs=[*pairs.values()],
        skipped=skipped,
        draw=draw,
        notes=notes,
    )


def _stem(path: str) -> str:
    return plain_name(path).rpartition(".")[0]


def _draw_shape(label: Image.Image, shape: dict[str, Any], index: int, has_outline: bool) -> None:
    """With `has_outline`, the pixels that a polygon's outline runs through are part of it, as LabelMe has it."""
    points, pen = [(float(x), float(y)) for x, y in shape["points"]], ImageDraw.Draw(label)
    if not (np.abs(points) <= MAX_REACH * max(label.size)).all():
        raise ValueError("a point lies far outside the image")

    def fill(corners: Any) -> None:
        if not has_outline:
            pen.bitmap((0, 0), Image.fromarray(runs.decode(from_polygons([corners], label.size[::-1])) > 0), index)
        elif len(corners) >= 3:
            pen.polygon(corners, index, index)

    match shape.get("shape_type") or "polygon":
        case "polygon" | "oriented_rectangle" | "rotation" | "quadrilateral":  # a rotated box has its corners
            fill(points)
        case "cuboid":
            if points:
                fill(cv2.convexHull(np.array(points, np.float32)).reshape(-1, 2))
        case "rectangle":
            (left, top), (right, bottom) = np.min(points, 0), np.max(points, 0)
            if has_outline:
                pen.rectangle([left, top, right, bottom], index, index)
            else:
                fill([(left, top), (right, top), (right, bottom), (left, bottom)])
        case "circle":
            pen.circle(points[0], math.dist(*points), index, index)
        case "line" | "linestrip":
            pen.line(points, index, LINE_WIDTH)
        case "point" | "points":
            for point in points:
                pen.circle(point, POINT_RADIUS, index, index)
        case "mask":
            try:
                mask = Image.open(io.BytesIO(base64.b64decode(shape["mask"])), formats=["PNG"])
                checked_size(mask.height, mask.width)
                bitmap = Image.fromarray(np.asarray(mask.convert("L")) > 0)
            except (OSError, SyntaxError, Image.DecompressionBombError):
                raise ValueError("a mask is not a PNG") from None
            pen.bitmap((int(points[0][0]), int(points[0][1])), bitmap, index)
        case other:
            raise ValueError(f"the shape type {other} is unknown. Draw it as a polygon")


FORMAT = Format(Evidence.FILES_ANYWHERE, find)
