"""Ultralytics' `data.yaml`, which serves its masks and its polygons alike."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dpcl_cli.data.annotations.patterns import Part, files_in, folder_of
from dpcl_cli.data.classes import class_name
from dpcl_cli.data.files.folders import IMAGE_SUFFIXES
from dpcl_cli.errors import DpclError
from dpcl_cli.system import relative_path
from dpcl_cli.textfiles import MAX_YAML_BYTES, plain_spaces, read_text, read_yaml


@dataclass(frozen=True)
class DataYaml:
    path: Path
    keys: dict[str, Any]

    @classmethod
    def find(cls, root: Path) -> "DataYaml | None":
        """It goes by many names, and is known by its key `names`."""
        for name in sorted(files_in(root, "*.yaml|*.yml"), key=lambda name: not name.lower().startswith("data")):
            try:
                text = plain_spaces(read_text(root / name, MAX_YAML_BYTES))
            except DpclError:
                if name.lower().startswith("data."):
                    raise
                continue  # some other program's file
            if re.search(r"""^[\s{]*["']?names["']?\s*:""", text, re.MULTILINE | re.IGNORECASE):
                keys = {key.strip().lower(): value for key, value in read_yaml(root / name).items()}
                if "names" in keys:
                    return cls(root / name, keys)
        return None

    @property
    def names(self) -> dict[int, str]:
        names = self.keys["names"]
        numbered = dict(enumerate(names)) if isinstance(names, list) else names
        if not isinstance(numbered, dict) or not numbered or not all(str(key).isdecimal() for key in numbered):
            raise DpclError(f"{self.path}: `names` must list the classes, or map each class number to a name.")
        return dict(sorted((int(key), class_name(name)) for key, name in numbered.items()))

    def images(self) -> tuple[dict[str, str | None], list[Path], list[str]]:
        """The split of each image, the lists that were read for that, and notes."""
        root, lists, notes = self.path.parent, [], []
        splits: dict[str, str | None] = {}
        for split in ("train", "val", "test"):
            given = self.keys.get(split) or (self.keys.get("validation") if split == "val" else None) or []
            for entry in given if isinstance(given, list) else [given]:
                if (place := self._locate(str(entry))) is None:
                    notes.append(f"{self.path.name} names {entry} for {split}, but that path was not found.")
                    continue
                if (root / place).is_dir():
                    found = list(Part(place).paths(root))
                else:
                    lists.append(root / place)
                    lines = [line for line in plain_spaces(read_text(root / place)).split("\n") if line.strip()]
                    found = list(filter(None, (self._locate(line, folder_of(place)) for line in lines)))
                    found = [path for path in found if path.lower().endswith(IMAGE_SUFFIXES)]
                    if len(found) < len(lines):
                        notes.append(f"{place} lists {len(lines) - len(found)} images that were not found.")
                if repeated := sum(splits.setdefault(path, split) != split for path in found):
                    notes.append(
                        f"{repeated} images of {split} are in an earlier split too, and are used only in that split."
                    )
        return splits, lists, notes

    def _locate(self, entry: str, within: str = "") -> str | None:
        """Paths in the file are often another machine's, so the longest tail that exists here is taken."""
        root, entry = self.path.parent, entry.strip().strip("\"'").replace("\\", "/")
        steps = [step for step in entry.split("/") if step not in ("", ".")]
        tails = ["/".join(steps[first:]) or "." for first in range(len(steps) or 1) if ".." not in steps[first:]]
        if len(tails) > 1 and not entry.lower().endswith((".txt", *IMAGE_SUFFIXES)) and tails[-1] == "images":
            tails.pop()  # test/images must not match all of images/
        bases = (within, "", str(self.keys.get("path") or "").replace("\\", "/"))
        for path in (root / base / tail for tail in [*tails, entry] for base in bases):
            if os.path.exists(path):  # noqa: PTH110 - unlike Path's, it takes a name that is too long for absent
                return relative_path(path, root)
        return None


def label_stem(image: str, folder: str) -> str:
    """Where Ultralytics looks for a label: `folder` takes the place of the last `images` in the path."""
    before, found, after = f"/{image}".rpartition("/images/")
    return (f"{before}/{folder}/{after}"[1:] if found else image).rpartition(".")[0]
