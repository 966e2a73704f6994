"""What all of a dataset's labels hold, and how each possible encoding fares on them."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dpcl_cli.data.classes import IGNORE, voc_color
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.labels import Symbol, is_grey
from dpcl_cli.data.steps.read.scan import Scan
from dpcl_cli.data.steps.read.scans import Scans


class Cases(NamedTuple):
    files: int
    example: Scan


@dataclass
class ValueTally:
    encodings: Sequence[Encoding]
    files: int = 0
    forms: set[str] = field(default_factory=set)
    pixels: Counter[Symbol] = field(default_factory=Counter)
    solid: set[Symbol] = field(default_factory=set)
    blurred: list[str] = field(default_factory=list)
    binary: int = 0  # files of only 0 and 255
    outlined: int = 0  # files with 255 beside another value than 0
    richest: Scan | None = None
    # By encoding: the files with values outside it, and those that fit it but look like train ids.
    misfits: dict[str, Cases] = field(default_factory=dict)
    converted: dict[str, Cases] = field(default_factory=dict)
    # The entries in use of coloured palettes, each with its first file, and whether no file skips an index.
    entries: dict[tuple[int, int], str] = field(default_factory=dict)
    gapless: bool = True

    @classmethod
    def of(cls, scans: Scans, encodings: Sequence[Encoding], without: Collection[Symbol] = ()) -> "ValueTally":
        tally = cls(encodings)
        for _, scan in scans:
            kept = [(symbol, count) for symbol, count in scan.symbols if symbol not in without]
            tally._add(replace(scan, symbols=kept, solid=[]) if without else scan)
        return tally

    def misfit(self, encoding: Encoding) -> str:
        count, scan = self.misfits[encoding.name]
        values = encoding.spell(symbol for symbol, _ in scan.symbols if not encoding.lists(symbol))
        others = f" ({count} of {self.files} labels have such values)" if count > 1 else ""
        return f"{scan.label.path} holds {values}, which the encoding {encoding.name} does not define{others}"

    def example(self, encoding: Encoding) -> str:
        assert self.richest
        return f"{self.richest.label.path} holds {encoding.spell(symbol for symbol, _ in self.richest.symbols)}"

    def classes(self, encoding: Encoding) -> set[int]:
        return set(map(encoding.class_of, self.pixels)) - {IGNORE}

    def _add(self, scan: Scan) -> None:
        self.files += 1
        self.forms.add(scan.form)
        self.pixels.update(dict(scan.symbols))
        self.solid.update(symbol for (symbol, _), is_solid in zip(scan.symbols, scan.solid, strict=False) if is_solid)
        if scan.is_blurred:
            self.blurred.append(scan.label.path)
        if scan.has_255 and all(value in (0, IGNORE) for (value, _), _ in scan.symbols):
            self.binary += 1
        elif scan.has_255:
            self.outlined += 1
        if self.richest is None or len(scan.symbols) > len(self.richest.symbols):
            self.richest = scan
        if scan.form == "palette":
            self._add_palette(scan)
        scored = {}
        for encoding in self.encodings:
            if encoding.ignores_rest or all(encoding.lists(symbol) for symbol, _ in scan.symbols):
                scored[encoding.name] = encoding.class_pixels(scan.symbols).total()
            else:
                _add_case(self.misfits, encoding.name, scan)
        for name, count in scored.items():
            if scored.get("train-ids", 0) > 2 * count and len(scan.symbols) > 1:
                _add_case(self.converted, name, scan)

    def _add_palette(self, scan: Scan) -> None:
        entries = [(value, color) for (value, color), _ in scan.symbols if value is not None and color is not None]
        if not all(is_grey(color) for _, color in entries):
            self.gapless &= max(entries)[0] == len(entries) - 1
            for entry in entries:
                self.entries.setdefault(entry, scan.label.path)

    def shifting_indices(self) -> list[int]:
        """The palette indices that stand for other colours in other files, as after a PNG optimiser."""
        # Two tools may also paint the same indices differently. Then no colour moves, and absent classes leave gaps.
        if not self.gapless and len({color for _, color in self.entries}) == len(self.entries):
            return []
        return [index for index, count in Counter(index for index, _ in self.entries).items() if count > 1]

    def has_voc_palette(self) -> bool:
        return bool(self.entries) and all(color == voc_color(index) for index, color in self.entries if index != IGNORE)

    def count(self, symbols: Iterable[Symbol]) -> int:
        return sum(self.pixels[symbol] for symbol in symbols)

    def scored(self, encoding: Encoding) -> int:
        return encoding.class_pixels(self.pixels.items()).total()


def _add_case(cases: dict[str, Cases], name: str, scan: Scan) -> None:
    files, first = cases.get(name, (0, scan))
    # A file that holds 255 makes the better example, since only train ids use that value.
    cases[name] = Cases(files + 1, scan if scan.has_255 and not first.has_255 else first)
