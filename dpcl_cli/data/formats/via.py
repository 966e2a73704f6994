"""The VGG Image Annotator's JSON: the annotations or the project of versions 1 and 2, and the project of version 3."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpcl_cli.data.annotations.canvas import Canvas
from dpcl_cli.data.annotations.image_search import ImageSearch
from dpcl_cli.data.annotations.interface import Entry, Evidence, Export, Format, Pair
from dpcl_cli.data.annotations.patterns import SPLIT, match, parts_of, split_named_by, split_of
from dpcl_cli.data.annotations.shapes import Shape, ellipse, from_box, from_polygons, malformed, paint
from dpcl_cli.data.classes import BACKGROUND, NO_CLASS, class_name
from dpcl_cli.data.description import Description
from dpcl_cli.errors import DpclError
from dpcl_cli.system import shell_line
from dpcl_cli.textfiles import read_json_file, text_at_ends

MAX_BYTES = 512 * 2**20
PLACES = ("*.json", "annotations/*.json", f"{SPLIT}/*.json")
CLASS_WORDS = ("class", "label", "category", "type", "name", "object")  # in the attribute's name, the likeliest first
UNNAMED = "object"
# Version 3 lists a shape's number, and then these.
_SHAPES_3 = {
    2: ("rect", "x", "y", "width", "height"),
    3: ("circle", "cx", "cy", "r"),
    4: ("ellipse", "cx", "cy", "rx", "ry"),
}
_PATHS_3 = {1: "point", 5: "line", 6: "polyline", 7: "polygon", 8: "extreme points", 9: "extreme points"}


class _Region(NamedTuple):
    shape: dict[str, Any]
    attributes: dict[str, str]  # those that are filled in


def find(root: Path, description: Description) -> Export | None:
    patterns = [description.labels] if description.labels else PLACES
    found = (path for pattern in patterns for part in match(root, pattern) for path in part.paths(root, (".json",)))
    if not (files := [path for path in found if _is_via(root / path)]):
        return None
    search, pairs, skipped = ImageSearch(root, description.images), [], {}
    frames: dict[str, list[_Region]] = {}
    for file in files:
        document, split = read_json_file(root / file, MAX_BYTES), split_named_by(file)
        with malformed(root / file):
            listed = list(_frames_3(document) if "metadata" in document else _frames_2(document))
            images = search.locate([name for name, _ in listed], file, split)
        for (name, regions), image in zip(listed, images, strict=True):
            if image is None:
                skipped[name] = f"{file} lists the image, but it is not there"
            elif image not in frames:
                frames[image] = regions
                pairs.append(Pair(image, file, split or split_of(image)))
            elif not frames[image]:  # each batch's file may list all of the images
                frames[image] = regions
            elif regions and regions != frames[image]:
                skipped[f"{image} in {file}"] = "the image is annotated twice, and only the first annotation is used"
    every = [region for regions in frames.values() for region in regions]
    areas = [region for region in every if _has_area(region.shape)]
    if frames and not areas:
        raise DpclError(
            f"{root / files[0]} holds no polygon, rectangle, circle or ellipse. Outline the objects in VIA."
        )
    name_of, notes = _naming(areas, description)
    if lines := len(every) - len(areas):
        notes.append(f"{lines} points and open lines have no area, and are left out.")

    def draw(pair: Pair, canvas: Canvas, index_of: Callable[[str], int]) -> np.ndarray:
        size, regions = canvas.size(), (region for region in frames[pair.image] if _has_area(region.shape))
        with malformed(root / pair.image):
            shapes = [Shape(index_of(name_of(region)), _encoded(region.shape, size)) for region in regions]
            return paint(shapes, size, index_of(BACKGROUND))

    legend = [Entry(name) for name in (BACKGROUND, *sorted({*map(name_of, areas)} or [UNNAMED]))]
    used = [root / file for file in files]
    return Export("VIA", root, parts_of(frames), [], legend, used, pairs=pairs, skipped=skipped, draw=draw, notes=notes)


def _is_via(path: Path) -> bool:
    return bool(re.search(r'"(shape_attributes|file_attributes|_via_\w+|fid_list|vid_list)"\s*:', text_at_ends(path)))


def _frames_2(document: Any) -> Iterator[tuple[str, list[_Region]]]:
    is_project = "_via_img_metadata" in document
    declared = document.get("_via_attributes", {}).get("region", {}) if is_project else {}
    for record in _values(document["_via_img_metadata"] if is_project else document):
        regions = []
        for region in filter(None, _values(record.get("regions") or [])):
            given = (region.get("region_attributes") or {}).items()
            attributes = {key: _text(value, declared.get(key, {})) for key, value in given}
            regions.append(_Region({**region["shape_attributes"]}, {key: it for key, it in attributes.items() if it}))
        yield record["filename"], regions


def _frames_3(document: Any) -> Iterator[tuple[str, list[_Region]]]:
    by_view, declared = defaultdict(list), document["attribute"]
    for record in (each for each in document["metadata"].values() if each["xy"]):
        kind, *numbers = record["xy"]
        if kind in _SHAPES_3:
            shape = dict(zip(("name", *_SHAPES_3[kind][1:]), (_SHAPES_3[kind][0], *numbers), strict=False))
        else:
            shape = {"name": _PATHS_3[kind], "all_points_x": numbers[::2], "all_points_y": numbers[1::2]}
        given = ((declared[key], str(value)) for key, value in record["av"].items() if key in declared)
        attributes = {each["aname"]: _text((each.get("options") or {}).get(value, value), {}) for each, value in given}
        by_view[str(record["vid"])].append(_Region(shape, {key: it for key, it in attributes.items() if it}))
    for key, view in document["view"].items():
        yield document["file"][str(view["fid_list"][0])]["fname"], by_view[key]


def _values(items: Any) -> list[Any]:
    return list(items.values() if isinstance(items, dict) else items)


def _text(value: Any, declared: dict[str, Any]) -> str:
    """Of checkboxes, the first that is ticked. An option whose id is a number goes by its description."""
    if isinstance(value, dict):
        value = next((key for key, is_ticked in value.items() if is_ticked), None)
    text = "" if value is None else str(value)
    return class_name((text.isdecimal() and (declared.get("options") or {}).get(text)) or text)


def _naming(regions: list[_Region], description: Description) -> tuple[Callable[[_Region], str], list[str]]:
    """How to get a region's class, and notes. In VIA, any attribute may hold the class."""
    values: dict[str, Counter[str]] = defaultdict(Counter)
    for region in regions:
        for key, value in region.attributes.items():
            values[key][value] += 1
    named = [name for name in description.named_classes or () if name != BACKGROUND]
    if not values:
        only = named[0] if len(named) == 1 and not description.rename else UNNAMED
        return lambda region: only, []

    def merit(key: str) -> tuple[int | bool, ...]:
        chosen = len(values[key].keys() & {*named, *description.rename})
        is_usual = 2 * values[key].total() > len(regions)
        return chosen, is_usual, *(word in key.lower() for word in CLASS_WORDS), values[key].total(), -len(values[key])

    best, *others = sorted(values, key=merit, reverse=True)
    notes = []
    if others:
        example = ",".join([BACKGROUND, *sorted(values[others[0]])[:8]])
        notes.append(
            f"The classes come from the attribute '{best}'. To use '{others[0]}' or another, "
            f"name its values: --classes {shell_line([example])}"
        )
    if unnamed := len(regions) - values[best].total():
        notes.append(f"{unnamed} regions have no '{best}', and are ignored.")
    return lambda region: region.attributes.get(best, NO_CLASS), notes


def _has_area(shape: dict[str, Any]) -> bool:
    """A polyline that ends about where it began is meant as a polygon."""
    if shape.get("name") != "polyline":
        return shape.get("name") not in ("point", "line", "extreme points")
    try:
        points = _points(shape)
        return len(points) > 3 and 4 * math.dist(points[0], points[-1]) <= math.hypot(*np.ptp(points, axis=0))
    except (ValueError, TypeError, KeyError):
        return True  # it costs its frame when it is drawn


def _points(shape: dict[str, Any]) -> np.ndarray:
    return np.array([*zip(shape["all_points_x"], shape["all_points_y"], strict=True)], np.float64)


def _encoded(shape: dict[str, Any], size: tuple[int, int]) -> Any:
    def numbers(*keys: str) -> list[float]:
        return [float(shape[key]) for key in keys]

    match shape["name"]:
        case "polygon" | "polyline":
            return from_polygons([_points(shape).ravel().tolist()], size)
        case "rect":
            left, top, width, height = numbers("x", "y", "width", "height")
            return from_box(left, top, width, height, size)
        case "circle":
            return from_polygons([ellipse(numbers("cx", "cy"), numbers("r", "r"), 0)], size)
        case "ellipse":
            return from_polygons(
                [ellipse(numbers("cx", "cy"), numbers("rx", "ry"), float(shape.get("theta", 0)))], size
            )
        case other:
            raise ValueError(f"the shape {other} is unknown")


FORMAT = Format(Evidence.SHAPE_EXPORT, find)
