"""Files that list an export's classes: a name on each line, perhaps with a number, a colour or both."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from dpcl_cli.data.annotations.interface import Entry
from dpcl_cli.data.annotations.patterns import files_in
from dpcl_cli.data.classes import class_name
from dpcl_cli.data.files.folders import IMAGE_SUFFIXES
from dpcl_cli.errors import DpclError
from dpcl_cli.textfiles import plain_spaces, read_json_file, read_text, text_at_ends

MAX_BYTES = 2**20
FILE_NAMES = (
    *("labelmap.txt", "_classes.csv", "class_names.txt", "classes.txt", "classes.csv", "class_dict*.csv"),
    *("label_colors.txt", "id2label.json", "classes.json", "labels.txt", "*.names", "dataset.json"),
)
_TITLES = {"name", "names", "class", "classes", "class name", "class_name", "label", "labels"}
_ID_TITLE = r"(class|label|train|pixel|gr[ae]y)?[ _]?(id|idx|index|value)"
_NUMBER = r"-?\d{1,9}(?:\.\d*)?"


class _Row(NamedTuple):
    name: str | None
    numbers: list[int]


def find_class_list(folders: Iterable[Path]) -> tuple[list[Entry], list[Path]]:
    """The legend in the first of these folders that has one, and its file."""
    for file in (folder / name for folder in folders for step in FILE_NAMES for name in files_in(folder, step)):
        if file.name.lower() == "labels.txt" and file.stat().st_size > MAX_BYTES:
            continue  # a file of that name often lists label files, not classes
        if file.name.lower() == "dataset.json" and not is_nnunet_file(file):
            continue
        legend = read_class_list(file)
        if legend and not any(entry.name.endswith(IMAGE_SUFFIXES) for entry in legend):
            return legend, [file]
    return [], []


def is_nnunet_file(path: Path) -> bool:
    return bool(re.search(r'"(channel_names|modality|numTraining|file_ending)"\s*:', text_at_ends(path)))


def read_class_list(path: Path) -> list[Entry]:
    """A class without a number has its position."""
    rows = _json_rows(read_json_file(path, MAX_BYTES)) if path.suffix.lower() == ".json" else _text_rows(path)
    if rows and rows[0] == ("__ignore__", []):  # LabelMe counts it as -1
        rows = rows[1:]
    if len({len(numbers) for _, numbers in rows}) > 1:
        odd = min(rows, key=lambda row: sum(len(other.numbers) == len(row.numbers) for other in rows[:300]))
        raise DpclError(
            f"{path}: the line of '{odd.name}' has more or fewer numbers than the others. "
            "Give every line the same columns."
        )
    legend = []
    for position, (name, numbers) in enumerate(rows):
        rgb = numbers[-3:] if len(numbers) in (3, 4) else []
        if not name or not all(0 <= channel <= 255 for channel in rgb):
            raise DpclError(
                f"{path}: class number {position + 1} has no name, or a colour outside 0 to 255. Fix that entry."
            )
        value = position if len(numbers) in (0, 3) else numbers[0]
        legend.append(Entry(class_name(name), value, int.from_bytes(bytes(rgb)) if rgb else None))
    return legend


def _json_rows(document: Any) -> list[_Row]:
    if isinstance(document, dict) and isinstance(document.get("labels"), dict):
        return _nnunet_rows(document["labels"])
    if isinstance(document, list) and document and all(isinstance(each, dict) for each in document):
        records = [{key.lower(): value for key, value in each.items()} for each in document]
        titles = [
            key for key in records[0] if key in _TITLES or key in ("color", "colour") or re.fullmatch(_ID_TITLE, key)
        ]
        titles.sort(key=lambda key: key.startswith("colo"))
        cells = [[cell for key in titles for cell in _cells(str(each.get(key, "")))] for each in records]
        return [_row(each) for each in cells] if _TITLES & {*titles} else []
    if isinstance(document, list):
        return [_Row(name, []) for name in document if isinstance(name, str)]
    rows = [_row([key, str(value)]) for key, value in document.items()] if isinstance(document, dict) else []
    return sorted(rows, key=lambda row: row.numbers) if all(len(row.numbers) == 1 for row in rows) else []


def _nnunet_rows(labels: dict[str, Any]) -> list[_Row]:
    """A name may stand for a region of several values. A value then belongs to the smallest region that has it."""
    regions = [(name, value if isinstance(value, list) else [value]) for name, value in labels.items()]
    regions.sort(key=lambda region: -len(region[1]))
    rows = {tuple(row.numbers): row for name, values in regions for row in (_row([name, str(v)]) for v in values)}
    return [rows[numbers] for numbers in sorted(rows)] if all(len(numbers) == 1 for numbers in rows) else []


def _text_rows(path: Path) -> list[_Row]:
    lines = [line.strip() for line in plain_spaces(read_text(path, MAX_BYTES)).split("\n")]
    lines = [line for line in lines if not re.match(r'"?#(?![0-9a-fA-F]{6}\b)|sep=', line)]
    table = [cells for cells in map(_cells, lines) if cells]
    if len(table) == 1 and not _row(table[0]).numbers:
        table = [[cell] for cell in table[0]]
    rows = [_row(cells) for cells in _by_titles(table)]
    if not any(row.numbers for row in rows):
        spaced = [_row(re.findall(r"(?<!\S)\d+(?!\S)|\S.*?(?=(?:\s+\d+)*$)", cells[0])) for cells in table]
        # "class 1" and "class 2" are two names, and not one name with two numbers.
        if len(rows) > 1 and all(row.numbers for row in spaced[1:]) and len({row.name for row in spaced}) == len(rows):
            rows = spaced
    if any(row.numbers for row in rows):
        return [row for row in rows if row.numbers]  # the others are titles
    return rows[1:] if rows and str(rows[0].name).lower() in _TITLES else rows


def _by_titles(table: list[list[str]]) -> list[list[str]]:
    """The columns as name, number, red, green and blue, where a line of titles tells which is which."""
    for start, cells in enumerate(table[:3]):
        titles = [cell.lower() for cell in cells]
        patterns = ("|".join(_TITLES), _ID_TITLE, "r|red", "g|green", "b|blue")
        # Counted from the right, since a column of row numbers has no title.
        found = [
            [n - len(titles) for n, title in enumerate(titles) if re.fullmatch(each, title)][:1] for each in patterns
        ]
        if found[0] and (all(found[2:]) or (found[1] and len(titles) == 2)):
            body = table[start + 1 :]
            return [[row[n] for each in found for n in each] if len(row) >= len(titles) else row for row in body]
    return table


def _cells(line: str) -> list[str]:
    """Any of the usual separators will do, also mixed, as in CVAT's `cat:250,50,83::`."""
    (quoted,) = csv.reader(
        [re.sub(r'("[^"]*")|[;:\t|]', lambda found: found[1] or ",", line[:4096])], skipinitialspace=True
    )
    cells = [cell.strip() for cell in quoted if cell.strip()]
    triple = rf"[\[(]?{_NUMBER}(?:[ ,]+{_NUMBER}){{2}}[\])]?|[\[(]{_NUMBER}|{_NUMBER}[\])]"
    return [word for cell in cells for word in (re.findall(_NUMBER, cell) if re.fullmatch(triple, cell) else [cell])]


def _row(cells: list[str]) -> _Row:
    names, numbers, rgb = [], [], []
    for cell in cells:
        if re.fullmatch("#[0-9a-fA-F]{6}", cell):
            rgb = list(bytes.fromhex(cell[1:]))
        elif re.fullmatch(_NUMBER, cell):
            numbers.append(int(float(cell)))
        else:
            names.append(cell)
    if not names and len(cells) in (1, 2) and not rgb:  # a class may be named by a number
        return _Row(cells[-1], numbers[:-1])
    if not names and len(numbers) == 4:
        return _Row(cells[0], numbers[1:])
    return _Row(next(iter(names), None), numbers[:1] + rgb if rgb else numbers)
