"""Two folders side by side whose names leave no doubt, such as rgb/ and semantic/."""

from pathlib import Path

from dpcl_cli.data.annotations.interface import Evidence, Export, Format
from dpcl_cli.data.annotations.patterns import SPLIT, holds, match
from dpcl_cli.data.description import Description

IMAGES = "images|image|imgs|img|rgb"
LABELS = "labels|label|masks|mask|gt|seg|semseg|segmentation|semantic|semantic_segmentation"


def find(root: Path, description: Description) -> Export | None:
    for within in ("", f"{SPLIT}/"):
        images, labels = (match(root, within + names) for names in (IMAGES, LABELS))
        is_unique = all(len({part.origin[-1].lower() for part in parts}) == 1 for parts in (images, labels))
        if is_unique and holds(root, images) and holds(root, labels) and not _has_others(root, within):
            note = f"The images are taken from {images[0].folder}, and the labels from {labels[0].folder}."
            images, labels = ([part._replace(origin=()) for part in parts] for parts in (images, labels))
            return Export("folder", root, images, labels, notes=[note])
    return None


def _has_others(root: Path, within: str) -> bool:
    """Beside a third folder of unknown pictures, as in DRIVE, mask/ may well be something else."""
    known = f"{IMAGES}|{LABELS}|depth|instance|instance_segmentation|normals".split("|")
    return holds(root, [part for part in match(root, f"{within}*") if part.origin[-1].lower() not in known])


FORMAT = Format(Evidence.FOLDER_NAMES, find)
