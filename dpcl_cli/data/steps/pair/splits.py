"""The split of each frame: from lists, from folders, or by holding out a share."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dpcl_cli.data.annotations.interface import Export, Pair
from dpcl_cli.data.command import Command, Refusal
from dpcl_cli.data.files.folders import IMAGE_SUFFIXES, plain_name
from dpcl_cli.data.files.split_files import find_split_files, read_split_file
from dpcl_cli.data.prepared.holdout import held_names
from dpcl_cli.data.related.families import Family
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.errors import DpclError

SPLITS = ("train", "val", "test")
DEFAULT_VAL_SHARE = 0.1
PAPER_SPLITS = {
    "gtav": "split.mat from GTAV's read_mapping.zip, or gtav_split_{train,val,test}.txt",
    "synthia": "synthia_split_{train,val}.txt",
}


@dataclass(frozen=True)
class Splits:
    """Where the splits come from."""

    val_share: float | None  # still to be held out, once the usable frames are known
    files: Sequence[Path]
    search: Sequence[Path]  # the folders in which split files count without being named
    only_test: bool


def find_splits(pairs: list[Pair], command: Command, export: Export, findings: Findings) -> tuple[list[Pair], Splits]:
    kind, files, val_share = command.kind, command.split_files, command.val_share
    has_folders, search = any(pair.split for pair in pairs), []
    if not files and not has_folders and val_share is None:
        files = find_split_files(kind, (export.root, command.path)) or export.split_files
        is_inside = all(file.is_relative_to(export.root) for file in files)
        search = [export.root] if is_inside else [export.root, command.path]
    if files:
        pairs = _split_by_files(pairs, files, findings)
    elif has_folders:
        pairs = _drop_unsplit(pairs, "split folder", findings)
    elif kind in PAPER_SPLITS:
        val_share = DEFAULT_VAL_SHARE if val_share is None else val_share
        findings.notes.append(
            f"This is not the paper's split: {val_share:.0%} of the images are held out for validation. To use the "
            f"paper's split, put {PAPER_SPLITS[kind]} in {export.root} or name it with --split-file, and prepare again."
        )
    else:
        _note_unknown_folders(pairs, findings)
        pairs = [pair._replace(split="val" if val_share is None else None) for pair in pairs]
    if only_test := all(pair.split == "test" for pair in pairs):
        use = "val" if val_share is None else "train and val"
        findings.notes.append(f"There is only a test split, so it serves as {use}.")
        pairs = [pair._replace(split="val" if val_share is None else None) for pair in pairs]
    if val_share is not None and any(pair.split == "val" for pair in pairs):
        cause = f"{export.root} has a validation split already, from its folders or lists."
        raise Refusal(cause, "Leave out --val-share", val_share=None)
    return pairs, Splits(val_share, files, search, only_test)


def _split_by_files(pairs: list[Pair], files: Sequence[Path], findings: Findings) -> list[Pair]:
    """The pairs in the splits that `files` list. If these list only train or only val, the rest is the other."""
    catalogue = _Catalogue(pairs)
    split_of: dict[Pair, str] = {}
    unlisted = {"train", "val"}
    findings.notes.append(f"The splits come from {', '.join(map(str, files))}.")
    for file in files:
        absent = []
        for split, entries in read_split_file(file).items():
            unlisted.discard(split)
            for entry in entries:
                if (pair := catalogue.find(entry, file)) is None:
                    absent.append(entry)
                elif split_of.setdefault(pair, split) != split:
                    raise DpclError(f"{file} puts {entry} in {split}, but it is in {split_of[pair]} too. Keep one.")
        if absent:
            findings.notes.append(
                f"{file.name} lists {len(absent)} images that were not found, such as '{absent[0][:80]}'."
            )
    if not split_of:
        raise DpclError(
            f"{files[0]} names no image of this dataset. Write one name on each line, such as "
            f"{Path(pairs[0].image).name}."
        )
    rest = unlisted.pop() if len(unlisted) == 1 else None
    if rest and (count := len(pairs) - len(split_of)):
        findings.notes.append(f"No file lists the {rest} split, so it gets the remaining {count} images.")
    return _drop_unsplit([pair._replace(split=split_of.get(pair, rest)) for pair in pairs], "split list", findings)


def _drop_unsplit(pairs: list[Pair], source: str, findings: Findings) -> list[Pair]:
    for pair in pairs:
        if pair.split is None:
            findings.skip(pair.image, f"it is in no {source}, though other images are")
    return [pair for pair in pairs if pair.split]


def _note_unknown_folders(pairs: list[Pair], findings: Findings) -> None:
    """Folders such as train2017 and val2017 are probably meant as splits."""
    if len(folders := sorted({pair.image.rpartition("/")[0] for pair in pairs})) > 1:
        findings.notes.append(
            f"The images of {len(folders)} folders, such as {folders[0]} and {folders[-1]}, are used as one set. "
            "If these are splits, rename them train and val."
        )


def hold_out(pairs: list[Pair], share: float, families: Mapping[str, Family]) -> list[Pair]:
    """Move a share of the frames outside `test` to `val`."""
    held = held_names((pair.image for pair in pairs if pair.split != "test"), share, families)
    return [
        pair if pair.split == "test" else pair._replace(split="val" if pair.image in held else "train")
        for pair in pairs
    ]


class _Catalogue:
    """Finds the frame that a line of a list means: a name, a path or a number, perhaps with more columns after it."""

    def __init__(self, pairs: list[Pair]) -> None:
        self.by_name: dict[str, list[Pair]] = defaultdict(list)
        for pair in pairs:
            for name in {self._steps(pair.image)[-1], self._steps(pair.label)[-1]}:
                self.by_name[name].append(pair)

    @staticmethod
    def _steps(path: str) -> list[str]:
        *folders, name = plain_name(path).strip("\"' ").replace("\\", "/").lower().split("/")
        if name.endswith((*IMAGE_SUFFIXES, ".json")):  # which may hold its image
            name = name.rpartition(".")[0]
        return [*folders, name.lstrip("0") if name.isdecimal() else name]

    def find(self, entry: str, file: Path) -> Pair | None:
        for text in (entry, re.split("[,;\t]", entry)[0], entry.split()[0]):
            steps = self._steps(text)
            matches = self.by_name.get(steps[-1], [])
            if len(matches) > 1:
                exact = [pair for pair in matches if self._steps(pair.image)[-len(steps) :] == steps]
                if len(exact) != 1:
                    raise DpclError(
                        f"{file}: '{entry}' matches several images. Write its path, such as {matches[0].image}."
                    )
                return exact[0]
            if matches:
                return matches[0]
        return None
