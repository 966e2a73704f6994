"""Scans kept on disk as they are made: memory stays flat, and a killed `prepare` goes on where it stopped."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from dpcl_cli.data.annotations.interface import Pair
from dpcl_cli.data.prepared.stamps import Stamp
from dpcl_cli.data.steps.read.scan import Decoding, Scan


@dataclass(frozen=True)
class Scans:
    """Goes through `pairs`, and gives each with its scan."""

    file: Path  # a line of JSON for each scan
    offsets: dict[str, int]  # of these lines, by the image's path
    pairs: list[Pair]
    decoding: Decoding

    @classmethod
    def resume(cls, folder: Path, root: Path, pairs: list[Pair], decoding: Decoding) -> "Scans":
        """With the scans in `folder` that still hold."""
        scans = cls(folder / "journal.jsonl", {}, pairs, decoding)
        wanted = {pair.image: (pair.label, pair.exif, decoding) for pair in pairs}
        folder.mkdir(parents=True, exist_ok=True)
        with scans.file.open("a+b") as file:
            end = file.seek(0)
            for line in file:
                try:
                    scan = _parse(line)
                except (ValueError, TypeError, KeyError):  # the line that was being written at the kill
                    break
                is_same = (scan.label.path, scan.exif, scan.decoding) == wanted.get(scan.image.path)
                if is_same and scan.image.is_untouched(root) and scan.label.is_untouched(root):
                    scans.offsets[scan.image.path] = end
                end += len(line)
            file.truncate(end)
        return scans

    def add(self, scan: Scan) -> None:
        with self.file.open("ab") as file:
            self.offsets[scan.image.path] = file.tell()
            file.write(json.dumps(vars(scan), separators=(",", ":")).encode() + b"\n")

    def of(self, pairs: list[Pair]) -> "Scans":
        return replace(self, pairs=pairs)

    def __contains__(self, pair: Pair) -> bool:
        return pair.image in self.offsets

    def __iter__(self) -> Iterator[tuple[Pair, Scan]]:
        with self.file.open("rb") as file:
            for pair in self.pairs:
                file.seek(self.offsets[pair.image])
                yield pair, _parse(file.readline())


def _parse(line: bytes) -> Scan:
    if not line.endswith(b"\n"):
        raise ValueError("the line is incomplete")
    record = json.loads(line)
    record["symbols"] = [(tuple(symbol), count) for symbol, count in record["symbols"]]
    from_alpha, lossy, bands = record["decoding"]
    record["decoding"] = Decoding(from_alpha, lossy, bands and tuple(bands))
    return Scan(Stamp(*record.pop("image")), Stamp(*record.pop("label")), **record)
