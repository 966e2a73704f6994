"""The search for a dataset in the folder that the user named, and a few levels below it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from dpcl_cli.data.annotations.interface import Evidence, Export
from dpcl_cli.data.annotations.patterns import SPLIT, Part, entries, holds, match, subfolders
from dpcl_cli.data.command import Command, Refusal
from dpcl_cli.data.description import Description
from dpcl_cli.data.formats import FORMATS
from dpcl_cli.data.steps.find.unread import unread_export
from dpcl_cli.data.steps.layouts import LAYOUTS
from dpcl_cli.data.steps.pair.guess import guess_layout
from dpcl_cli.errors import DpclError, first_few, nearest

SEARCH_DEPTH = 3
SEARCH_FOLDERS = 500  # at each depth
ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar", ".xz")


def locate(command: Command) -> Export:
    kind, path = command.kind, command.path
    _require_folder(path)
    entries.cache_clear()
    if kind != "folder":
        exports = _search(path, partial(_benchmark, kind), SEARCH_DEPTH)
    else:
        has_patterns = _description(path, command).keys.keys() & {"images", "labels"}
        for evidence in Evidence:
            is_rooted = has_patterns or evidence == Evidence.FILES_ANYWHERE
            if exports := _search(path, partial(_export, command, evidence), 0 if is_rooted else SEARCH_DEPTH):
                break
    if not exports:
        raise _not_found(command)
    named = [export for export in exports if LAYOUTS[kind].nickname in str(export.root.relative_to(path)).lower()]
    if len(exports := named or exports) > 1:
        raise _several(command, exports)
    return exports[0]


def doubts(command: Command, export: Export) -> list[str]:
    """Notes on where `locate` may have taken the wrong folders, or too few."""
    kind, path, layout, notes = command.kind, command.path, LAYOUTS[command.kind], []
    if export.root != path and layout.nickname not in str(export.root.relative_to(path.parent)).lower():
        notes.append(
            f"{export.root} is assumed to be {kind}, based only on its layout. If that is wrong, name the right folder."
        )
    used = [part.folder for part in export.images]
    matches = [part for pattern in layout.images for part in match(export.root, pattern)]
    others = [part.folder for part in matches if part.folder not in used and holds(export.root, [part])]
    if others and export.pairs is None and used[0] in (part.folder for part in matches):
        notes.append(
            f"The images in {', '.join(others)} are left out. "
            f"To use them, move them to {used[0]} and their labels to {export.labels[0].folder}."
        )
    return notes


def _require_folder(path: Path) -> None:
    if path.is_file() and not path.name.lower().endswith(ARCHIVES):
        raise Refusal(f"{path} is a file.", "Name the dataset's folder", path=path.parent)
    if not path.is_dir():
        if not path.exists() and (meant := nearest(path.name, subfolders(path.parent))):
            raise Refusal(
                f"{path} does not exist.",
                "You may mean the folder with the closest name",
                path=path.with_name(meant),
            )
        cure = "is a file. Unpack it, and name the folder" if path.exists() else "does not exist. Check the path"
        raise DpclError(f"{path} {cure}.")


def _search(path: Path, find: Callable[[Path], Export | None], depth: int) -> list[Export]:
    exports: list[Export] = []
    level = [path]
    for _ in range(depth + 1):
        found = {folder: find(folder) for folder in level}
        exports += filter(None, found.values())
        inner = (folder / name for folder in level if not found[folder] for name in subfolders(folder))
        level = list(islice(inner, SEARCH_FOLDERS))
    return exports


def _benchmark(kind: str, root: Path) -> Export | None:
    images = match(root, *LAYOUTS[kind].images)
    labels = match(root, *LAYOUTS[kind].labels) if images else []
    # The wildcards here stand for the names of archives, which need not be alike on the two sides.
    return Export(kind, root, [Part(p.folder) for p in images], [Part(p.folder) for p in labels]) if labels else None


def _description(root: Path, command: Command) -> Description:
    return Description.read(root if entries(root) else None, command.keys)


def _export(command: Command, evidence: Evidence, root: Path) -> Export | None:
    description = _description(root, command)

    def by(evidence: Evidence) -> Export | None:
        return next(filter(None, (each.find(root, description) for each in FORMATS if each.evidence == evidence)), None)

    if not description.images and not description.labels:
        return by(evidence)
    images, labels = (_named(root, name) for name in (description.images or "images", description.labels or "labels"))
    if images and holds(root, labels):
        known = by(Evidence.MASK_EXPORT) or by(Evidence.FOLDER_NAMES)
        if known and known.pairs is None and known.labels == labels:  # so its legend and its lists hold
            return replace(known, images=images)
        return Export("folder", root, images, labels)
    export = by(evidence)
    if export and export.pairs is None and not description.labels and images:
        return replace(export, images=images)
    return export if export and export.draw else None


def _named(root: Path, name: str) -> list[Part]:
    return match(root, name, f"{SPLIT}/{name}", f"*/{name}")


def _listing(folder: Path) -> str:
    return first_few([f"{name}/" if is_folder else name for name, is_folder in entries(folder)], 8) or "nothing"


def _dataset_of(kind: str) -> str:
    return "dataset" if kind == "folder" else f"{kind} dataset"


def _several(command: Command, exports: list[Export]) -> Refusal:
    names = [export.root.relative_to(command.path) for export in exports]
    cause = f"{command.path} holds several folders that could be the {_dataset_of(command.kind)}: "
    cause += f"{', '.join(map(str, names[:8]))}."
    shapes = {
        (len(name.parts), tuple(part.folder for part in (*p.images, *p.labels)))
        for name, p in zip(names, exports, strict=True)
    }
    depth, folders = shapes.pop()
    if not shapes and exports[0].format == "folder" and len(folders) == 2:
        images, labels = ("*/" * depth + folder for folder in folders)
        return Refusal(cause, "Name one of them, or read them all as one dataset", images=images, labels=labels)
    return Refusal(cause, "Name one of them", path=exports[0].root)


def _not_found(command: Command) -> DpclError:
    kind, path, layout = command.kind, command.path, LAYOUTS[command.kind]
    if kind == "bdd" and any(
        match(path, "*/" * depth + end) for depth in range(3) for end in ("images/100k", "100k/train|val")
    ):
        return DpclError(
            f"{path} has BDD's 100k images, which have no masks. The 10k set is needed: "
            "unpack its images to images/10k and its masks to labels/sem_seg/masks."
        )
    images, labels = (" or ".join(each).replace(SPLIT, "<split>") for each in (layout.images, layout.labels))
    exports = ", and for exports of annotation tools" if kind == "folder" else ""
    cause = (
        f"No {_dataset_of(kind)} was found in {path}. dpcl looked for {images} with {labels}{exports}. "
        f"It found {_listing(path)}."
    )
    description = _description(path, command) if kind == "folder" else None
    if description and (names := list(filter(None, (description.images, description.labels)))):
        absent = (name for name in names if not holds(path, _named(path, name)))
        name = next(absent, "labels" if description.images else "images")
        cause = f"There is no folder '{name}' with images in {path}, only {_listing(path)}."
    elif description and (empty := _benchmark(kind, path)):
        cause = f"There is no image file in {path / empty.labels[0].folder}. Is it fully unpacked?"
    benchmarks = (other for other in LAYOUTS if other not in (kind, "folder"))
    others = [each for each in benchmarks if (export := _benchmark(each, path)) and holds(path, export.labels)]
    if others and not (description and description.keys):
        return Refusal(
            cause, f"It has the layout of: {', '.join(others)}. You may have meant that kind", kind=others[0]
        )
    if kind != "folder" and guess_layout(path):
        return Refusal(
            cause,
            "Name the folder where both images and labels are unpacked, or read it as your own dataset",
            kind="folder",
        )
    if guess := guess_layout(path):
        return guess.refusal(cause, path)
    if kind == "folder" and (unread := unread_export(path)):
        return DpclError(f"{cause}\n{unread}")
    return DpclError(
        f"{cause}\nName the folder where both images and labels are unpacked, or give --images and --labels."
    )
