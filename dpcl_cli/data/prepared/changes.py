"""Noticing that a dataset's files are no longer those that were indexed."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from dpcl_cli.data.classes import CITYSCAPES_CLASSES
from dpcl_cli.data.description import Description
from dpcl_cli.data.files.folders import IMAGE_SUFFIXES, file_names
from dpcl_cli.data.files.split_files import find_split_files
from dpcl_cli.data.prepared.stamps import Stamp, current_stamp
from dpcl_cli.runs.files import hash_file

ANNOTATION_SUFFIXES = (".json", ".txt", *IMAGE_SUFFIXES)


class Change(Exception):
    """Its arguments are the cause, and perhaps how to undo it."""


def count_files(root: Path, folders: Iterable[str], suffixes: tuple[str, ...] = IMAGE_SUFFIXES) -> int:
    return sum(1 for folder in folders if (root / folder).is_dir() for _ in file_names(root / folder, suffixes))


def check_stamps(root: Path, stamps: Iterable[Stamp], name: str) -> None:
    for stamp in stamps:
        if not stamp.is_untouched(root):
            _check_content(root / stamp.path, stamp.sha256, name)


def check_surroundings(root: Path, summary: dict[str, Any]) -> None:
    """Check the files that are not frames of the index, but would change it."""
    name = summary["name"]
    if described := summary["description_hash"]:
        description = Description.read(root, summary.get("given", {}))
        usual_classes = tuple(summary.get("usual_classes", CITYSCAPES_CLASSES))
        if replace(description, usual_classes=usual_classes).hash != described:
            raise Change(f"{root / 'dataset.yaml'} has changed since {name} was prepared")
    check_stamps(root, (Stamp(**record) for record in summary.get("export_files", ())), name)
    if (added := count_files(root, summary["image_folders"]) - summary["image_count"]) > 0:
        raise Change(f"{root} has gained {added} images since it was prepared", "Remove them")
    _check_split_files(summary)
    _check_skipped(root, summary)


def _check_split_files(summary: dict[str, Any]) -> None:
    before = summary.get("split_files", {})
    found = find_split_files(summary["kind"], map(Path, search := summary.get("split_search", ())))
    if new := [file for file in found if str(file) not in before]:
        raise Change(f"The split file {new[0]} is new since {summary['name']} was prepared", "Remove it")
    for name, sha256 in before.items():
        # A file given with --split-file may be gone, since the index holds what it said.
        if search or Path(name).exists():
            _check_content(Path(name), sha256, summary["name"])


def _check_skipped(root: Path, summary: dict[str, Any]) -> None:
    for stamp in (Stamp(**record) for record in summary.get("skipped_files", ())):
        if stamp.is_untouched(root):
            continue
        if current_stamp(root, stamp.path).sha256 not in ("", stamp.sha256):  # removing it changes nothing
            raise Change(
                f"{root / stamp.path} was skipped when the dataset was prepared, and has changed since", "Remove it"
            )
    suffixes = ANNOTATION_SUFFIXES if summary.get("drawn") else IMAGE_SUFFIXES
    for folder, count in summary.get("label_counts", {}).items():
        if (added := count_files(root, [folder], suffixes) - count) > 0:
            raise Change(f"{root / folder} has gained {added} labels since it was prepared", "Remove them")


def _check_content(path: Path, sha256: str, name: str) -> None:
    try:
        is_same = hash_file(path) == sha256
    except OSError as error:
        raise Change(f"Cannot use {path}: {str(error.strerror).lower()}") from None
    if not is_same:
        raise Change(f"{path} has changed since {name} was prepared")
