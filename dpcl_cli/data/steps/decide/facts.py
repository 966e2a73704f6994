"""What a rule is given, and what it answers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from dpcl_cli.data.annotations.interface import Export
from dpcl_cli.data.classes import IGNORE
from dpcl_cli.data.encodings import COLORS, SYNTHIA_IDS, Encoding, is_in_red
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.data.files.labels import Symbol
from dpcl_cli.data.related.families import Family
from dpcl_cli.data.steps.decide.strays import stray_symbols
from dpcl_cli.data.steps.decide.tally import ValueTally
from dpcl_cli.data.steps.layouts import LAYOUTS
from dpcl_cli.data.steps.pair import Pairing
from dpcl_cli.data.steps.read.scans import Scans
from dpcl_cli.errors import DpclError

Verdict = str | DpclError | None
"""A note for the user; or an error, which is a `Refusal` if options fix it; or nothing to say."""


class EncodingChoice(NamedTuple):
    encoding: Encoding
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Decision:
    encoding: Encoding  # to the dataset's classes, as they are renamed
    scans: Scans  # of the frames that are kept
    pixels: Counter[Symbol]  # of their labels
    depth: Depth
    empty: Sequence[str]  # the images whose labels are all background, kept or not
    families: Mapping[str, Family] = field(default_factory=dict)  # by image

    def class_pixels(self, classes: Sequence[str]) -> dict[str, int]:
        counts = self.encoding.class_pixels(self.pixels.items())
        return {name: counts[index] for index, name in enumerate(classes)}


@dataclass(frozen=True)
class Facts:
    export: Export
    tally: ValueTally
    encodings: list[Encoding]  # those that the labels may be in
    declared_encoding: str | None
    is_assumed: bool  # the classes are Cityscapes', though neither the user nor a file says so
    snap: bool

    @classmethod
    def gather(cls, export: Export, pairing: Pairing, scans: Scans) -> "Facts":
        description, encodings, declared = export.description, pairing.encodings, pairing.declared_encoding
        is_described = description.named_classes or description.encoding or declared or export.legend
        is_assumed = export.kind == "folder" and not is_described
        tally = ValueTally.of(scans, [*encodings, SYNTHIA_IDS])
        if is_in_red(tally.pixels) and not is_assumed:
            encodings = [each.in_red() for each in encodings]
            tally = ValueTally.of(scans, encodings)
        return cls(export, tally, encodings, declared, is_assumed, scans.decoding.lossy)

    @property
    def classes(self) -> tuple[str, ...]:
        """Those that the labels are read in, before any is renamed."""
        return self.export.description.label_classes

    @property
    def usual_encoding(self) -> str | None:
        return self.declared_encoding or LAYOUTS[self.export.kind].usual_encoding

    @property
    def is_stated(self) -> bool:
        """Whether the user gave the encoding."""
        return bool(self.export.description.encoding)

    @property
    def is_open(self) -> bool:
        """Whether only the labels themselves can tell the encoding."""
        return len(self.encodings) > 1 and not self.is_stated and not self.export.legend

    @property
    def candidates(self) -> list[Encoding]:
        """The encodings that the form of the files leaves."""
        if self.is_open and "synthia" in self.tally.forms:
            return [SYNTHIA_IDS]
        if self.is_open and self.tally.shifting_indices():
            return [COLORS]
        return self.encodings

    @cached_property
    def fitting(self) -> list[Encoding]:
        """The candidates that know every value in the labels."""
        return [encoding for encoding in self.candidates if encoding.name not in self.tally.misfits]

    @cached_property
    def strays(self) -> set[Symbol]:
        return stray_symbols(self.tally, self.snap)

    @property
    def is_binary_with_specks(self) -> bool:
        """Without this, one pixel of value 1 would be taken for the second class, and all of 255 ignored."""
        tally = self.tally
        is_binary = {value for value, _ in tally.solid} == {0, IGNORE} and tally.binary >= 3 * tally.outlined
        return is_binary and len(self.classes) == 2 and not self.is_stated
