"""Each image matched with its label, by name."""

import unicodedata
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from dpcl_cli.data.discovery.findings import Findings
from dpcl_cli.data.discovery.layouts import Layout, Place
from dpcl_cli.data.files.images import HEIF_SUFFIXES, image_names
from dpcl_cli.data.files.split_files import SPLIT_NAMES
from dpcl_cli.errors import DpclError

NO_LABEL = "the image has no label"


class Pair(NamedTuple):
    image: str  # relative to the root, as `label` is
    label: str
    split: str | None
    group: str | None


class _File(NamedTuple):
    path: str
    split: str | None
    within: str  # the folders between the layout's own and the file, without the split
    name: str  # the frame's: no suffix, no extension


def plain_name(name: str) -> str:
    """Archives from macOS spell accents as two characters."""
    return unicodedata.normalize("NFC", name)


def find_pairs(place: Place, layout: Layout, wanted: str | None, findings: Findings) -> tuple[list[Pair], str | None]:
    """The pairs in order, and the encoding that their labels' names declare. `wanted` is the one the user named."""
    if place.images == place.labels:
        raise DpclError(f"Images and labels are both in {place.root / place.images[0]}. Give each its own folder.")
    inner = tuple(f"{folder}/" for folder in place.labels)
    images = [file for file in _files(place, place.images) if not file.path.startswith(inner)]
    labels = list(_files(place, place.labels))
    suffix = _label_suffix(labels, layout, wanted)
    labels = _with_suffix([file for file in labels if _suffix_of(file, layout) == suffix], suffix)
    images = _with_suffix(images, layout.image_suffix)
    for found, folders, ending in ((images, place.images, layout.image_suffix), (labels, place.labels, suffix)):
        if not found:
            named = f" named *{ending}" if ending else ""
            raise DpclError(f"There is no image file{named} in {place.root / folders[0]}. Is it fully unpacked?")
    if layout.splits:
        images = _with_public_labels(images, place, layout, findings)
        labels = [file for file in labels if file.split in layout.splits]
    pairs = list(_match(images, labels, layout, findings))
    if not pairs:
        raise DpclError(
            f"No image in {place.root} has a label of the same name ({findings.first_skips()}). "
            "Name each label as its image, or unpack the labels that belong to these images."
        )
    return pairs, layout.label_suffixes[suffix]


def _files(place: Place, folders: list[str]) -> Iterator[_File]:
    for folder in folders:
        for name in image_names(place.root / folder):
            *within, last = name.split("/")
            steps = [step.lower() for step in (*folder.split("/"), *within)]
            split = next((SPLIT_NAMES[step] for step in steps if step in SPLIT_NAMES), None)
            between = "/".join(step for step in within if step.lower() not in SPLIT_NAMES)
            yield _File(
                f"{folder}/{name}".removeprefix("./"), split, plain_name(between), plain_name(last.rpartition(".")[0])
            )


def _suffix_of(label: _File, layout: Layout) -> str | None:
    fitting = (suffix for suffix in layout.label_suffixes if label.name.lower().endswith(suffix.lower()))
    return max(fitting, key=len, default=None)


def _label_suffix(labels: list[_File], layout: Layout, wanted: str | None) -> str:
    """Of the sets of labels that lie side by side: the one in the wanted encoding, else the most complete."""
    counts = Counter(_suffix_of(label, layout) for label in labels)
    declared = layout.label_suffixes
    return max(
        declared, key=lambda suffix: (bool(counts[suffix] and wanted and declared[suffix] == wanted), counts[suffix])
    )


def _with_suffix(files: list[_File], suffix: str) -> list[_File]:
    if not suffix:
        return files
    return [
        file._replace(name=file.name[: -len(suffix)]) for file in files if file.name.lower().endswith(suffix.lower())
    ]


def _with_public_labels(images: list[_File], place: Place, layout: Layout, findings: Findings) -> list[_File]:
    kept = [file for file in images if file.split in layout.splits]
    tests = sum(file.split == "test" for file in images)
    reason = "its labels are not public, so it cannot be trained on or scored"
    if not kept:
        cause = f"only the test split, and {reason}" if tests else "no train or val folder of images"
        raise DpclError(f"{place.root} has {cause}. Unpack the train or val split there.")
    if tests:
        findings.notes.append(f"The test split ({tests} images) is left out: {reason}.")
    if others := len(images) - len(kept) - tests:
        findings.notes.append(f"{others} images outside the train and val folders are left out.")
    return kept


def _is(file: _File, *extensions: str) -> bool:
    return file.path.lower().endswith(extensions)


def _match(images: list[_File], labels: list[_File], layout: Layout, findings: Findings) -> Iterator[Pair]:
    # A name alone is the key, so that the two trees may differ, unless names recur from folder to folder.
    by_split = all(any(file.split for file in files) for files in (images, labels))
    by_folder = len({(file.split, file.name) for file in images}) < len({file[1:] for file in images})

    def keyed(files: list[_File]) -> dict[tuple[str | None, str, str], _File]:
        table: dict[tuple[str | None, str, str], _File] = {}
        for file in files:
            key = (file.split if by_split else None, file.within if by_folder else "", file.name)
            if table.setdefault(key, file) is not file:
                findings.skip(file.path, f"{table[key].path} has the same name")
        return table

    # Of two files of one name the first is kept, so the formats that may be unusable go last.
    labels = sorted(labels, key=lambda file: (not _is(file, ".png"), _is(file, ".jpg", ".jpeg", *HEIF_SUFFIXES)))
    images = sorted(images, key=lambda file: _is(file, *HEIF_SUFFIXES))
    unmatched = keyed(labels)
    for key, image in keyed(images).items():
        if label := unmatched.pop(key, None):
            group = image.within.partition("/")[0] or None if layout.grouped else None
            yield Pair(image.path, label.path, image.split or label.split, group)
        else:
            findings.skip(image.path, NO_LABEL)
    for label in unmatched.values():
        findings.skip(label.path, "the label has no image")
