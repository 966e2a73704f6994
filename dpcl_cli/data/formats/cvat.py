"""CVAT's own XML, "for images" and "for video". Shapes are drawn as its export of masks draws them."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from pycocotools import mask as runs

from dpcl_cli.data.annotations.canvas import Canvas
from dpcl_cli.data.annotations.image_search import ImageSearch
from dpcl_cli.data.annotations.interface import Entry, Evidence, Export, Format, Pair
from dpcl_cli.data.annotations.patterns import SPLIT, Part, folder_of, match, parts_of, split_of
from dpcl_cli.data.annotations.shapes import BOXES_NOTE, ellipse, from_polygons, malformed, turned
from dpcl_cli.data.classes import BACKGROUND, IGNORE, class_name
from dpcl_cli.data.description import Description
from dpcl_cli.data.files.images import checked_size
from dpcl_cli.data.files.split_files import SPLIT_NAMES
from dpcl_cli.errors import DpclError
from dpcl_cli.textfiles import read_xml_file, text_at_ends

MAX_BYTES = 512 * 2**20
PLACES = ("*.xml", f"{SPLIT}/*.xml")
AREAS = ("polygon", "mask", "ellipse")
WITHOUT_AREA = ("polyline", "points", "cuboid", "skeleton")
VIDEO_FRAME_SUFFIXES = (".PNG", ".png", ".jpg")  # which the names in the XML lack


class _Frame(NamedTuple):
    height: str | None
    width: str | None
    shapes: list[tuple[str, Element]]  # each with its class


def find(root: Path, description: Description) -> Export | None:
    patterns = [description.labels] if description.labels else PLACES
    found = (path for pattern in patterns for part in match(root, pattern) for path in part.paths(root, (".xml",)))
    files = [path for path in found if re.search(r"<annotations[\s>]", text_at_ends(root / path, 4096))]
    reader = _Reader(root, description)
    if not (used := [file for file in files if reader.add(file)]):
        return None
    if not reader.pairs:
        raise DpclError(
            f'None of the images of {root / used[0]} was found. Export again as "CVAT for images", with "Save images" '
            "on, or name their folder with --images."
        )
    kinds = Counter(shape.tag for frame in reader.frames.values() for _, shape in frame.shapes)
    others = [kind for kind in WITHOUT_AREA if kinds[kind]]
    if (kinds["box"] or others) and not any(kinds[kind] for kind in AREAS):
        raise DpclError(
            f'{root / used[0]} holds no polygon, mask or ellipse. To use boxes as masks, export as "Segmentation mask".'
        )
    notes = [BOXES_NOTE.format(kinds["box"])] if kinds["box"] else []
    if others:
        notes.append(
            f"{sum(kinds[kind] for kind in others)} shapes have no area, and are left out: {', '.join(others)}."
        )
    return Export(
        "CVAT XML",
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


class _Reader:
    def __init__(self, root: Path, description: Description) -> None:
        self.root, self.images, self.search = root, description.images, ImageSearch(root, description.images)
        self.legend = {BACKGROUND: Entry(BACKGROUND)}
        self.frames: dict[str, _Frame] = {}
        self.pairs: list[Pair] = []
        self.skipped: dict[str, str] = {}

    def add(self, file: str) -> bool:
        """False if the file is not CVAT's after all."""
        document = read_xml_file(self.root / file, MAX_BYTES)
        if document.find("image[@name]") is None and document.find("track[@label]") is None:
            return False
        with malformed(self.root / file):
            self._add_labels(document.iterfind("meta//labels/label"))
            if document.find("image") is None:
                self._add_tracks(file, document)
            by_subset = defaultdict(list)
            for image in document.iterfind("image"):
                by_subset[image.get("subset", "")].append(image)
            for subset, images in by_subset.items():
                self._add_images(file, subset, images)
        return True

    def _add_labels(self, labels: Iterable[Element]) -> None:
        for label in labels:
            if label.findtext("type", "any").strip() in ("any", *AREAS) and not label.findtext("parent"):
                name, color = class_name(label.findtext("name", "")), label.findtext("color", "").strip()
                is_color = re.fullmatch("#[0-9a-fA-F]{6}", color)
                self.legend.setdefault(name, Entry(name, color=int(color[1:], 16) if is_color else None))

    def _add_images(self, file: str, subset: str, images: list[Element]) -> None:
        """A project's export has a folder for each subset."""
        split = SPLIT_NAMES.get(subset.lower()) or split_of(file)
        written = [f"{subset}/{image.attrib['name']}".removeprefix("/") for image in images]
        paths = self.search.locate(written, file, split)
        for suffix in VIDEO_FRAME_SUFFIXES if not all(paths) else ():
            more = self.search.locate([name + suffix for name in written], file, split)
            paths = [path or other for path, other in zip(paths, more, strict=True)]
        for image, path in zip(images, paths, strict=True):
            if path is None:
                self.skipped[image.attrib["name"]] = f"{file} lists the image, but it is not there"
            else:
                shapes = [(class_name(shape.attrib["label"]), shape) for shape in image if "label" in shape.attrib]
                self._add_frame(Pair(path, file, split), _Frame(image.get("height"), image.get("width"), shapes))

    def _add_tracks(self, file: str, document: Element) -> None:
        """CVAT writes a track's shape for every frame, so nothing is left to interpolate."""
        if len(document.findall("meta//tasks/task")) > 1:
            raise DpclError(f'{self.root / file} has the tracks of several tasks. Export again as "CVAT for images".')
        shapes = defaultdict(list)
        for track in document.iterfind("track"):
            for shape in track.iterfind("*[@frame]"):
                if shape.get("outside") != "1":
                    shapes[int(shape.attrib["frame"])].append((class_name(track.attrib["label"]), shape))
        height, width = (document.findtext(f"meta//original_size/{side}") for side in ("height", "width"))
        parts = match(self.root, self.images) if self.images else [Part(folder_of(file))]
        for path in (path for part in parts for path in part.paths(self.root)):
            if number := re.fullmatch(r"frame_(\d+)", Path(path).stem):
                self._add_frame(Pair(path, file, split_of(file)), _Frame(height, width, shapes[int(number[1])]))

    def _add_frame(self, pair: Pair, frame: _Frame) -> None:
        if pair.image in self.frames:
            self.skipped[f"{pair.image} in {pair.label}"] = (
                "the image is listed twice, and only the first entry is used"
            )
            return
        self.frames[pair.image] = frame
        self.pairs.append(pair._replace(split=pair.split or split_of(pair.image)))
        for name, shape in frame.shapes:
            if shape.tag in AREAS:
                self.legend.setdefault(name, Entry(name))

    def draw(self, pair: Pair, canvas: Canvas, index_of: Callable[[str], int]) -> np.ndarray:
        """Boxes lie lowest. The other shapes go by their layer, and within a layer the later one lies on top."""
        frame = self.frames[pair.image]
        with malformed(self.root / pair.image):
            size = canvas.size(frame.height, frame.width)
            label = np.full(size, index_of(BACKGROUND), np.uint8)
            shapes = [(name, shape) for name, shape in frame.shapes if shape.tag in ("box", *AREAS)]
            for name, shape in sorted(shapes, key=lambda it: (it[1].tag != "box", int(it[1].get("z_order", 0)))):
                label[_covered(shape, size)] = IGNORE if shape.tag == "box" else index_of(name)
        return label


def _covered(shape: Element, size: tuple[int, int]) -> np.ndarray:
    if shape.tag == "mask":
        return _mask(shape, size)
    return runs.decode(from_polygons([_outline(shape)], size)).view(bool)


def _outline(shape: Element) -> Any:
    if shape.tag == "polygon":
        pairs = (point.split(",") for point in shape.attrib["points"].split(";") if point.strip())
        return [(float(x), float(y)) for x, y in pairs]
    angle = math.radians(float(shape.get("rotation", 0)))
    if shape.tag == "ellipse":
        x, y, *radii = (float(shape.attrib[key]) for key in ("cx", "cy", "rx", "ry"))
        return ellipse((x, y), radii, angle)
    left, top, right, bottom = (float(shape.attrib[key]) for key in ("xtl", "ytl", "xbr", "ybr"))
    centre = (left + right) / 2, (top + bottom) / 2
    return turned(centre, np.array([(left, top), (right, top), (right, bottom), (left, bottom)]) - centre, angle)


def _mask(shape: Element, size: tuple[int, int]) -> np.ndarray:
    """Its runs go along the rows of its box, and the first is of pixels outside it."""
    left, top, width, height = (int(float(shape.attrib[key])) for key in ("left", "top", "width", "height"))
    lengths = [int(length) for length in shape.attrib["rle"].split(",")]
    if sum(lengths) == (width + 1) * (height + 1):  # the box is stated by its first and last pixels
        width, height = width + 1, height + 1
    if sum(lengths) != math.prod(checked_size(height, width)):
        raise ValueError("the run lengths of a mask do not add up to its box")
    rows, columns = np.nonzero(np.repeat(np.arange(len(lengths)) % 2 == 1, lengths).reshape(height, width))
    rows, columns, covered = rows + top, columns + left, np.zeros(size, bool)
    is_inside = (rows >= 0) & (rows < size[0]) & (columns >= 0) & (columns < size[1])
    covered[rows[is_inside], columns[is_inside]] = True
    return covered


FORMAT = Format(Evidence.SHAPE_EXPORT, find)
