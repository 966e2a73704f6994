"""What a format is: a function that recognises a folder, and describes the export in it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpcl_cli.data.annotations.canvas import Canvas
from dpcl_cli.data.annotations.patterns import Part
from dpcl_cli.data.description import Description, Exif
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.labels import Symbol

NO_LABEL = "the image has no label"
NO_IMAGE = "the label has no image"


class Pair(NamedTuple):
    image: str  # relative to the root, as all paths here are
    label: str
    split: str | None
    group: str | None = None
    origins: tuple[str, ...] = ()  # other files of this frame that its label depends on
    pixel_hash: str | None = None  # of a label that was drawn into the run, whose bytes depend on zlib
    exif: Exif | None = None  # how the label lies on the image, if EXIF rotates that

    @property
    def shown_label(self) -> str:
        """The file that a message about the label names. A drawn label's own name would tell the user nothing."""
        return self.image if self.pixel_hash else self.label


class Entry(NamedTuple):
    """A line of an export's legend: a class, and the number or the colour (0xRRGGBB) that its masks hold."""

    name: str
    value: int | None = None
    color: int | None = None


Draw = Callable[[Pair, Canvas, Callable[[str], int]], np.ndarray]
"""A frame's label as H×W bytes, at the size that the canvas gives, and given the class of each name."""


@dataclass(frozen=True)
class Export:
    """A dataset as it lies on disk."""

    format: str
    root: Path
    images: Sequence[Part]
    labels: Sequence[Part]
    legend: Sequence[Entry] = ()
    files: Sequence[Path] = ()
    """Those that the legend and the pairs were read from. If one changes, the dataset is out of date."""
    split_files: Sequence[Path] = ()
    pairs: Sequence[Pair] | None = None
    """Where the export itself says which label is whose. Otherwise they are paired by name."""
    skipped: Mapping[str, str] = field(default_factory=dict)
    """The reason for each file that is left out of `pairs`."""
    draw: Draw | None = None
    """For annotations that cannot be read as masks in place. What it draws is kept in the run."""
    notes: Sequence[str] = ()

    # The rest is filled in by the step `find`, and not by a format.
    kind: str = "folder"
    description: Description = field(default_factory=Description)
    is_legend_loose: bool = False
    """It comes from a class list that lay nearby, and is no part of the format."""
    declared_encoding: str | None = None
    """The built-in encoding that the nearby class list matches."""
    declared_names: Sequence[str] = ()
    """That list's names, for their spelling."""


class Evidence(Enum):
    """What a format is recognised by. A folder is searched for each in turn, so masks come before shapes."""

    OWN_LAYOUT = auto()
    MASK_EXPORT = auto()
    SHAPE_EXPORT = auto()
    FILES_ANYWHERE = auto()
    FOLDER_NAMES = auto()


@dataclass(frozen=True)
class Format:
    evidence: Evidence
    find: Callable[[Path, Description], Export | None]
    encodings: Sequence[Encoding] = ()
    """Of the Cityscapes classes. `--encoding` takes their names."""
    recognise: Callable[[Mapping[Symbol, int]], Sequence[Encoding]] = lambda pixels: ()
    """The format's encodings that the labels' pixel counts suggest, whatever the layout."""
