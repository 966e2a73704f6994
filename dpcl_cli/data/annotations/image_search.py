"""Finding the images that an annotation file names, when the folder that its paths start from is unknown."""

import re
from collections import Counter, defaultdict
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from dpcl_cli.data.annotations.patterns import Part, folder_of, match
from dpcl_cli.data.command import Refusal
from dpcl_cli.data.files.folders import plain_name
from dpcl_cli.data.files.split_files import SPLIT_NAMES

VOTERS = 50


class _Heads(NamedTuple):
    """The prefixes that remain of a written name and a file's path, once their common ending is removed."""

    written: str
    found: str


class ImageSearch:
    def __init__(self, root: Path, pattern: str | None) -> None:
        self.root, self.pattern = root, pattern

    @cached_property
    def _paths(self) -> dict[str, str]:
        parts = match(self.root, self.pattern) if self.pattern else [Part(".")]
        return {plain_name(path): path for part in parts for path in part.paths(self.root)}

    def locate(self, written: list[str], file: str, split: str | None) -> list[str | None]:
        """One folder serves all names of a file, so an absent image is never replaced by a namesake elsewhere."""
        names = [plain_name(name).replace("\\", "/").removeprefix("./") for name in written]
        voters = defaultdict(list)
        for name in names[:: max(len(names) // VOTERS, 1)]:
            voters[name.rpartition("/")[2]].append(name)
        votes = Counter(_heads(name, path) for path in self._paths for name in voters.get(path.rpartition("/")[2], ()))

        def merit(heads: _Heads) -> tuple[bool | int, ...]:
            words = re.findall("[a-z]+", heads.found.lower())
            splits = {SPLIT_NAMES[word] for word in words if word in SPLIT_NAMES}
            is_beside = folder_of(file) == (heads.found.rstrip("/") or ".")
            has_tag = Path(file).stem.rpartition("_")[2] in heads.found.split("/")
            return (
                not split or splits <= {split},
                not heads.written,
                split in splits,
                2 * votes[heads] >= max(votes.values()),
                has_tag,
                is_beside,
                votes[heads],
                "images" in words,
            )

        best, *others = sorted(votes, key=merit, reverse=True) or [_Heads("", "")]
        if others and merit(others[0]) == merit(best) and others[0].written == best.written:
            cause = f"The images of {file} could be those in {best.found or './'} or in {others[0].found or './'}."
            raise Refusal(cause, "Choose the right folder with --images", images=best.found or "*.*")
        return [self._paths.get(best.found + name.removeprefix(best.written)) for name in names]


def _heads(written: str, path: str) -> _Heads:
    first, second = written.split("/"), path.split("/")
    while first and second and first[-1] == second[-1]:
        first, second = first[:-1], second[:-1]
    return _Heads("".join(f"{step}/" for step in first), "".join(f"{step}/" for step in second))
