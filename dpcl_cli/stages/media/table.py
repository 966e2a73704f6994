"""The CSV of what `predict` wrote into a folder: each input's confidence, and its pixels by class."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dpcl_cli.runs.files import write_text
from dpcl_cli.textfiles import spreadsheet_text


def write_table(out: Path, classes: Sequence[str], entries: Sequence[dict[str, Any]], *, create: bool) -> Path | None:
    """Adds to an earlier table, where a new row replaces that of the same input. Any other file is left alone."""
    header = ["input", "confidence", *map(spreadsheet_text, classes)]
    in_metres = classes if any("square_metres" in entry for entry in entries) else []
    header += [spreadsheet_text(f"{name} (m2)") for name in in_metres]
    path, earlier = _find_table(out, header)
    if not entries or not (create or earlier):
        return None
    new = [[spreadsheet_text(entry["input"]), entry["confidence"], *entry["areas"].values()] for entry in entries]
    for row, entry in zip(new, entries, strict=True):
        row += [entry.get("square_metres", {}).get(name) for name in in_metres]
    replaced = {_input_of(row) for row in new}
    text = io.StringIO()
    csv.writer(text).writerows([header, *(row for row in earlier if _input_of(row) not in replaced), *new])
    write_text(path, text.getvalue())
    return path


def _find_table(out: Path, header: list[str]) -> tuple[Path, list[list[str]]]:
    path, number = out / "predictions.csv", 1
    while (rows := _rows_under(header, path)) is None:
        number += 1
        path = out / f"predictions-{number}.csv"
    return path, rows


def _rows_under(header: list[str], path: Path) -> list[list[str]] | None:
    """None if the name is taken by anything but a table with this header."""
    if not os.path.lexists(path):
        return []
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = csv.reader(file)
            return list(filter(None, rows)) if next(rows, None) == header else None
    except (OSError, UnicodeError, csv.Error):
        return None


def _input_of(row: list[Any]) -> Path:
    return Path(row[0]).absolute()
