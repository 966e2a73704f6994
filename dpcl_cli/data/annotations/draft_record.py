"""What `predict` wrote into a folder of drafts: a hidden file with a line for the folder, then one for each draft."""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpcl_cli.errors import DpclError
from dpcl_cli.runs.files import write_text

FILE_NAME = ".dpcl-drafts.jsonl"
UNCOVERED = "__unlabelled__"
"""Among an export's labels, it says that there is no background: what no shape covers is unlabelled."""


class Written(NamedTuple):
    """A draft's name, and its hashes when it was written."""

    name: str
    image: str  # of the pixels
    annotation: str  # of all that its format stores, so any edit shows
    label: str  # of the pixels that the annotation gives, so only a correction shows


@dataclass
class DraftRecord:
    folder: Path
    format: str
    classes: list[str]  # as the drafts spell them
    colors: list[list[int]]
    drafts: dict[str, Written] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path) -> "DraftRecord | None":
        if not os.path.isfile(path := folder / FILE_NAME):  # noqa: PTH113 - `is_file` fails in a closed folder
            return None
        try:
            header, *lines = path.read_bytes().splitlines()
            record = cls(folder, *(json.loads(header)[key] for key in ("format", "classes", "colors")))
        except (ValueError, TypeError, KeyError):
            raise DpclError(f"{path} is damaged. Remove it, and write further drafts to another folder.") from None
        for line in lines:
            with suppress(ValueError, TypeError, KeyError):  # a line that an interruption cut short
                written = Written(*(json.loads(line)[key] for key in Written._fields))
                record.drafts[written.name] = written
        return record

    def write(self) -> None:
        header = {"format": self.format, "classes": self.classes, "colors": self.colors}
        lines = [header, *(written._asdict() for written in self.drafts.values())]
        write_text(self.folder / FILE_NAME, "\n".join(map(json.dumps, lines)))

    def add(self, drafts: list[Written]) -> None:
        with (self.folder / FILE_NAME).open("a", encoding="ascii") as file:
            file.writelines(f"\n{json.dumps(written._asdict())}" for written in drafts)
        self.drafts |= {written.name: written for written in drafts}


def hash_pixels(pixels: np.ndarray) -> str:
    digest = hashlib.sha256(repr(pixels.shape).encode())
    digest.update(np.ascontiguousarray(pixels).data)
    return digest.hexdigest()
