"""Exports that are not read, each with what to export in its place."""

import re
from contextlib import suppress
from itertools import islice
from pathlib import Path

from dpcl_cli.data.files.folders import file_names
from dpcl_cli.errors import DpclError
from dpcl_cli.textfiles import text_at_ends

PEEKS = 50
_TEXT_SUFFIXES = (".json", ".ndjson", ".jsonl", ".xml", ".csv")
_MASKS = "to COCO JSON or to PNG masks"
_VECTORS = "a file of vector shapes", "Turn it into masks, as gdal_rasterize or QuPath's label export does"
_VOLUMES = "a medical scan or volume", "Save each slice and its mask as PNG, in folders named images and labels"
# The format's name and the fix, keyed by a pattern of the file's text or by the end of its name.
_BY_TEXT = {
    r'"(polygon|brush|rectangle)labels"|""(polygon|brush)labels""': (
        "Label Studio's own format",
        'Export polygons as "COCO with Images", or brushes as "Brush labels to COCO"',
    ),
    "region_shape_attributes|spatial_coordinates": ("VIA's CSV", "Load it in VIA, and export it as JSON"),
    r'"geometryType"|"classTitle"': ("Supervisely's own format", 'Use its app "Export to COCO"'),
    r'"dm_format_version"|"label_id"\s*:': ("Datumaro's format", 'Export as "Segmentation mask" or "COCO"'),
    r"darwin[-_]json|darwin\.v7labs": ("V7 Darwin's own format", "Export as COCO, or as semantic masks"),
    r'"data_row"\s*:': ("Labelbox's own format", f"Convert it {_MASKS}"),
    r"<polygon>\s*(<\w+>[^<]*</\w+>\s*)*<pt>": ("LabelMe's XML", f"Export or convert it {_MASKS}"),
    "<bndbox>": ("Pascal VOC's XML of boxes", "Outline the objects, and export masks or COCO polygons"),
    r'"FeatureCollection"': _VECTORS,
}
_BY_SUFFIX = {
    **dict.fromkeys((".geojson", ".shp", ".gpkg"), _VECTORS),
    **dict.fromkeys((".nii", ".nii.gz", ".nrrd", ".mha", ".dcm"), _VOLUMES),
    **dict.fromkeys(
        (".npy", ".npz", ".h5"), ("an array", "Save images and masks as PNG, in folders named images and labels")
    ),
    ".tfrecord": ("TensorFlow's format", "Export as COCO, or as PNG masks"),
}


def unread_export(root: Path) -> str | None:
    """The message for a folder that holds one."""
    with suppress(DpclError):
        for name in islice(file_names(root, _TEXT_SUFFIXES), PEEKS):
            text = text_at_ends(root / name)
            if known := next((each for pattern, each in _BY_TEXT.items() if re.search(pattern, text)), None):
                return _message(root / name, *known)
        for name in file_names(root, tuple(_BY_SUFFIX)):
            return _message(root / name, *next(each for end, each in _BY_SUFFIX.items() if name.lower().endswith(end)))
    return None


def _message(file: Path, kind: str, cure: str) -> str:
    return f"{file} is {kind}, which dpcl cannot read. {cure}."
