"""Scans kept on disk as they are made: memory stays flat, and a killed `prepare` goes on where it stopped."""

import json
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import BinaryIO

from dpcl_cli.data.annotations.interface import Pair
from dpcl_cli.data.description import Refusal
from dpcl_cli.data.discovery.findings import Findings
from dpcl_cli.data.files.images import UnusableFile
from dpcl_cli.data.files.labels import LOSSY
from dpcl_cli.data.indexing.scan import Reading, Scan, scan_pair
from dpcl_cli.data.prepared.stamps import Stamp
from dpcl_cli.errors import DpclError
from dpcl_cli.parallel import prefetch
from dpcl_cli.progress import progress_bar, say


class Journal:
    """One line of JSON for each pair that decoded, found again by the image's path."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.offsets: dict[str, int] = {}
        end = file.seek(0)
        for line in file:
            try:
                self.offsets[_parse(line).image.path] = end
            except (ValueError, TypeError, KeyError):  # the line that was being written at the kill
                break
            end += len(line)
        file.truncate(end)

    def __getitem__(self, pair: Pair) -> Scan:
        self.file.seek(self.offsets[pair.image])
        return _parse(self.file.readline())

    def scan(
        self, name: str, root: Path, pairs: list[Pair], reading: Reading, workers: int, findings: Findings
    ) -> list[Pair]:
        """Decode the pairs that are not here yet, and return all that are usable."""

        def attempt(pair: Pair) -> Scan | tuple[str, str]:
            try:
                return scan_pair(root, pair.image, pair.label, reading)
            except UnusableFile as fault:
                return (pair.label if fault.path == root / pair.label else pair.image), fault.reason

        waiting = [pair for pair in pairs if not self._has(pair, root, reading)]
        if done := len(pairs) - len(waiting):
            say(f"Continuing: {done} of the {len(pairs)} frames of {name} were checked before.")
        with (
            progress_bar(f"prepare {name}", len(pairs), "frame", done) as bar,
            closing(prefetch(attempt, waiting, workers)) as results,
        ):
            for pair, result in zip(waiting, results, strict=True):
                if isinstance(result, Scan):
                    self.offsets[pair.image] = self.file.seek(0, os.SEEK_END)
                    self.file.write(json.dumps(vars(result), separators=(",", ":")).encode() + b"\n")
                    self.file.flush()
                else:
                    self.offsets.pop(pair.image, None)
                    findings.skip(*result)
                bar.update()
        return [pair for pair in pairs if pair.image in self.offsets]

    def _has(self, pair: Pair, root: Path, reading: Reading) -> bool:
        if pair.image not in self.offsets:
            return False
        scan = self[pair]
        is_same = (scan.label.path, scan.reading) == (pair.label, reading)
        return is_same and scan.image.is_untouched(root) and scan.label.is_untouched(root)


def nothing_usable(root: Path, findings: Findings) -> DpclError:
    cause = f"No frame in {root} is usable: {findings.first_skips()}."
    if any(skip["reason"].startswith(LOSSY) for skip in findings.skipped):
        return Refusal(cause, "Export the labels as PNG, or snap their values to the nearest class", snap=True)
    return DpclError(f"{cause} Mend or replace the files.")


def _parse(line: bytes) -> Scan:
    if not line.endswith(b"\n"):
        raise ValueError("the line is incomplete")
    record = json.loads(line)
    record["symbols"] = [(tuple(symbol), count) for symbol, count in record["symbols"]]
    record["reading"] = Reading(*record["reading"])
    return Scan(Stamp(*record.pop("image")), Stamp(*record.pop("label")), **record)


@contextmanager
def open_journal(path: Path) -> Iterator[Journal]:
    """The journal at `path`. It outlives any failure, and is deleted after success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file:
        yield Journal(file)
    path.unlink()
