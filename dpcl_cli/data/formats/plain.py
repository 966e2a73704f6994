"""This tool's own layout: images/ and labels/, with masks of the same names."""

from pathlib import Path

from dpcl_cli.data.annotations.interface import Evidence, Export, Format
from dpcl_cli.data.annotations.patterns import SPLIT, holds, match
from dpcl_cli.data.description import Description


def find(root: Path, description: Description) -> Export | None:
    images, labels = (match(root, name, f"{SPLIT}/{name}") for name in ("images", "labels"))
    return Export("folder", root, images, labels) if images and holds(root, labels) else None


FORMAT = Format(Evidence.OWN_LAYOUT, find)
