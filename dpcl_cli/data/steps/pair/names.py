"""Each image matched with its label: by name, and within its own folder."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dpcl_cli.data.annotations.interface import NO_IMAGE, NO_LABEL, Export, Pair
from dpcl_cli.data.annotations.patterns import Part, join, split_of
from dpcl_cli.data.command import Refusal
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.folders import HEIF_SUFFIXES, plain_name
from dpcl_cli.data.files.split_files import SPLIT_NAMES
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.data.steps.layouts import LAYOUTS, Layout
from dpcl_cli.data.steps.pair.affixes import Affix, fitting_affixes
from dpcl_cli.errors import DpclError


class Unpaired(DpclError):
    """The folders give no pair, so they may be the wrong ones."""


class _File(NamedTuple):
    path: str
    split: str | None
    origin: str  # what a pattern's wildcards stood for, without the split
    within: str  # that, and the folders from there down to the file
    name: str  # the frame's: no affix, no extension


def pair_by_name(export: Export, findings: Findings) -> tuple[list[Pair], str | None]:
    """The pairs in order, and the encoding that their labels' names declare."""
    layout = LAYOUTS[export.kind]
    if export.images == export.labels:
        folder = export.root / export.images[0].folder
        raise Unpaired(f"Images and labels are both in {folder}. Give each its own folder, or its own pattern.")
    images, labels = _apart(list(_files(export, export.images)), list(_files(export, export.labels)))
    suffix = _label_suffix(labels, layout, export.description.encoding)
    labels = _with_suffix([file for file in labels if _suffix_of(file, layout) == suffix], suffix)
    images = _with_suffix(images, layout.image_suffix)
    for found, parts, ending in ((images, export.images, layout.image_suffix), (labels, export.labels, suffix)):
        if not found:
            named = f" named *{ending}" if ending else ""
            raise Unpaired(f"There is no image file{named} in {export.root / parts[0].folder}. Is it fully unpacked?")
    if layout.splits:
        images = _with_public_labels(images, export, layout, findings)
        labels = [file for file in labels if file.split in layout.splits]
    if not layout.nickname:
        images, labels = _without_affixes(images, labels, export, findings)
    pairs = list(_match(images, labels, layout, findings))
    if not pairs:
        raise Unpaired(
            f"No image in {export.root} has a label of the same name ({findings.first_skips()}). "
            "Give each label the same name as its image, or unpack the labels that belong to these images."
        )
    return pairs, layout.label_suffixes[suffix]


def _files(export: Export, parts: Sequence[Part]) -> Iterator[_File]:
    def without_splits(steps: Sequence[str]) -> str:
        return plain_name("/".join(step for step in steps if step.lower() not in SPLIT_NAMES))

    for part in parts:
        is_named_by_folder = part.files and not set(part.files) & set("*?[")  # as with */image.png and */mask.png
        for name in part.names(export.root):
            *within, last = name.split("/")
            path, stem = join(part.folder, name), "" if is_named_by_folder else plain_name(last.rpartition(".")[0])
            split = split_of(path) or split_of("/".join([*part.origin, last]))
            yield _File(path, split, without_splits(part.origin), without_splits([*part.origin, *within]), stem)


def _apart(images: list[_File], labels: list[_File]) -> tuple[list[_File], list[_File]]:
    """A file that fits both sides belongs to the narrower one."""
    image_paths, label_paths = ({file.path for file in files} for files in (images, labels))
    if image_paths < label_paths:
        return images, [file for file in labels if file.path not in image_paths]
    return [file for file in images if file.path not in label_paths], labels


def _without_affixes(
    images: list[_File], labels: list[_File], export: Export, findings: Findings
) -> tuple[list[_File], list[_File]]:
    """Each split by itself, since names such as 21_training and 01_test say which they are in."""
    names = {file.name for file in labels}
    if any(file.name in names for file in images):
        return images, labels
    by_split = all(any(file.split for file in files) for files in (images, labels))
    groups: dict[str | None, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for side, files in enumerate((images, labels)):
        for file in files:
            groups[file.split if by_split else None][side].append(file.name)
    chosen = {}
    for split, (image_names, label_names) in groups.items():
        ways = (
            fitting_affixes(sorted(set(image_names)), sorted(set(label_names))) if image_names and label_names else []
        )
        if len(ways) > 1:
            raise _ambiguous(ways, export)
        chosen[split] = ways[0] if ways else (Affix(), Affix())
    for of_images, of_labels in dict.fromkeys(way for way in chosen.values() if any(map(any, way))):
        findings.notes.append(f"Images named {of_images} are paired with labels named {of_labels}.")

    def stripped(files: list[_File], side: int) -> list[_File]:
        affixes = (chosen[file.split if by_split else None][side] for file in files)
        # A name without the affix keeps a mark, so that it cannot pass for one that had it.
        return [
            file._replace(name=affix.strip(file.name) or f"{file.name}/{side}")
            for file, affix in zip(files, affixes, strict=True)
        ]

    return stripped(images, 0), stripped(labels, 1)


def _ambiguous(ways: list[tuple[Affix, Affix]], export: Export) -> Refusal:
    if len({of_labels for _, of_labels in ways}) > 1:
        option, parts, affixes = "labels", export.labels, {of_labels for _, of_labels in ways}
    else:
        option, parts, affixes = "images", export.images, {of_images for of_images, _ in ways}
    sets = sorted(map(str, affixes), key=lambda name: ("col" in name.lower() or "inst" in name.lower(), name))
    steps = zip(*(part.folder.split("/") for part in parts), strict=False)
    folder = "/".join(each[0] if len(set(each)) == 1 else "*" for each in steps)
    is_deep = any("/" in name for part in parts for name in part.names(export.root))
    pattern = join(folder, f"**/{sets[0]}.*" if is_deep else f"{sets[0]}.*")
    return Refusal(
        f"There are several sets of {option}: {', '.join(sets)}.", "Choose one", path=export.root, **{option: pattern}
    )


def _suffix_of(label: _File, layout: Layout) -> str | None:
    fitting = (suffix for suffix in layout.label_suffixes if label.name.lower().endswith(suffix.lower()))
    return max(fitting, key=len, default=None)


def _label_suffix(labels: list[_File], layout: Layout, wanted: str | Encoding | None) -> str:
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


def _with_public_labels(images: list[_File], export: Export, layout: Layout, findings: Findings) -> list[_File]:
    kept = [file for file in images if file.split in layout.splits]
    tests = sum(file.split == "test" for file in images)
    reason = "its labels are not public, so it cannot be trained on or scored"
    if not kept:
        cause = f"only the test split, and {reason}" if tests else "no train or val folder of images"
        raise DpclError(f"{export.root} has {cause}. Unpack the train or val split there.")
    if tests:
        findings.notes.append(f"The test split ({tests} images) is left out: {reason}.")
    if others := len(images) - len(kept) - tests:
        findings.notes.append(f"{others} images outside the train and val folders are left out.")
    return kept


def _has_extension(file: _File, *extensions: str) -> bool:
    return file.path.lower().endswith(extensions)


def _match(images: list[_File], labels: list[_File], layout: Layout, findings: Findings) -> Iterator[Pair]:
    by_split = all(any(file.split for file in files) for files in (images, labels))
    # Of two files of one name the first is kept, so the formats that may be unusable go last.
    lossy = (".jpg", ".jpeg", *HEIF_SUFFIXES)
    labels = sorted(labels, key=lambda file: (not _has_extension(file, ".png"), _has_extension(file, *lossy)))
    images = sorted(images, key=lambda file: _has_extension(file, *HEIF_SUFFIXES))

    def frame(file: _File) -> tuple[str | None, str]:
        return file.split if by_split else None, file.name

    # The two trees may differ, as with flat labels. A name alone then decides, if it is the only one on its side.
    repeated = set()
    for files in (images, labels):
        distinct = {(file.split, file.within, file.name): file for file in files}.values()
        repeated |= {each for each, count in Counter(map(frame, distinct)).items() if count > 1}
    both_vary = all(any(file.origin for file in files) for files in (images, labels))

    def keyed(files: list[_File], others: list[_File]) -> dict[object, _File]:
        other_folders = {file.within for file in others}
        table: dict[object, _File] = {}
        for file in files:
            needs_folder = both_vary or frame(file) in repeated or file.within in other_folders
            key = frame(file), file.within if needs_folder else None
            if table.setdefault(key, file) is not file:
                findings.skip(file.path, f"{table[key].path} has the same name")
        return table

    unmatched, crossed = keyed(labels, images), []
    for key, image in keyed(images, labels).items():
        if label := unmatched.pop(key, None):
            group = image.within.partition("/")[0] or None if layout.grouped else None
            if not layout.nickname and label.within and image.within not in ("", label.within):
                crossed.append(f"{image.path} with {label.path}")
            yield Pair(image.path, label.path, image.split or label.split, group)
        else:
            findings.skip(image.path, NO_LABEL)
    for label in unmatched.values():
        findings.skip(label.path, NO_IMAGE)
    if crossed:
        findings.notes.append(
            f"{len(crossed)} pairs are in folders of different names, such as {crossed[0]}. Check them."
        )
