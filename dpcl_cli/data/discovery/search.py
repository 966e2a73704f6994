"""The search for a dataset in the folder that the user named, and a few levels below it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from dpcl_cli.data.annotations.interface import Evidence, Export
from dpcl_cli.data.annotations.patterns import SPLIT, Part, entries, holds, match, subfolders
from dpcl_cli.data.description import Given, Refusal
from dpcl_cli.data.discovery.guess import guess_layout
from dpcl_cli.data.discovery.layouts import LAYOUTS
from dpcl_cli.data.discovery.request import Request
from dpcl_cli.data.formats import FORMATS
from dpcl_cli.errors import DpclError, suggest

SEARCH_DEPTH = 3
SEARCH_FOLDERS = 500  # at each depth
ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar", ".xz")


def locate(request: Request) -> Export:
    kind, path = request.kind, request.path
    _require_folder(path)
    entries.cache_clear()
    if kind != "folder":
        places = _search(path, partial(_benchmark, kind), SEARCH_DEPTH)
    else:
        for evidence in Evidence:
            is_rooted = evidence == Evidence.FILES_ANYWHERE or _given(path, request).keys.keys() & {"images", "labels"}
            if places := _search(path, partial(_export, request, evidence), 0 if is_rooted else SEARCH_DEPTH):
                break
    if not places:
        raise _not_found(request)
    named = [place for place in places if LAYOUTS[kind].nickname in str(place.root.relative_to(path)).lower()]
    if len(places := named or places) > 1:
        raise _several(request, places)
    return places[0]


def doubts(request: Request, place: Export) -> list[str]:
    """Notes on where `locate` may have taken the wrong folders, or too few."""
    kind, path, layout, notes = request.kind, request.path, LAYOUTS[request.kind], []
    if place.root != path and layout.nickname not in str(place.root.relative_to(path.parent)).lower():
        notes.append(f"{place.root} is taken for {kind} by its layout alone. If it is not, name the right folder.")
    used = [part.folder for part in place.images]
    matches = [part for pattern in layout.images for part in match(place.root, pattern)]
    others = [part.folder for part in matches if part.folder not in used and holds(place.root, [part])]
    if others and place.pairs is None and used[0] in (part.folder for part in matches):
        notes.append(
            f"The images in {', '.join(others)} are left out. "
            f"To use them, move them to {used[0]} and their labels to {place.labels[0].folder}."
        )
    return notes


def _require_folder(path: Path) -> None:
    if path.is_file() and not path.name.lower().endswith(ARCHIVES):
        raise Refusal(f"{path} is a file.", "Name the dataset's folder", path=path.parent)
    if not path.is_dir():
        hint = suggest(path.name, subfolders(path.parent))
        if hint.startswith("Did") and not path.exists():
            raise Refusal(f"{path} does not exist.", "The nearest name is", path=path.with_name(hint[14:-2]))
        cure = "is a file. Unpack it, and name the folder" if path.exists() else "does not exist. Check the path"
        raise DpclError(f"{path} {cure}.")


def _search(path: Path, find: Callable[[Path], Export | None], depth: int) -> list[Export]:
    places: list[Export] = []
    level = [path]
    for _ in range(depth + 1):
        found = {folder: find(folder) for folder in level}
        places += filter(None, found.values())
        inner = (folder / name for folder in level if not found[folder] for name in subfolders(folder))
        level = list(islice(inner, SEARCH_FOLDERS))
    return places


def _benchmark(kind: str, root: Path) -> Export | None:
    images = match(root, *LAYOUTS[kind].images)
    labels = match(root, *LAYOUTS[kind].labels) if images else []
    # The wildcards here stand for the names of archives, which need not be alike on the two sides.
    return Export(kind, root, [Part(p.folder) for p in images], [Part(p.folder) for p in labels]) if labels else None


def _given(root: Path, request: Request) -> Given:
    return Given.read(root if entries(root) else None, request.keys)


def _export(request: Request, evidence: Evidence, root: Path) -> Export | None:
    given = _given(root, request)

    def by(evidence: Evidence) -> Export | None:
        return next(filter(None, (each.find(root, given) for each in FORMATS if each.evidence == evidence)), None)

    if not given.images and not given.labels:
        return by(evidence)
    images, labels = (_named(root, name) for name in (given.images or "images", given.labels or "labels"))
    if images and holds(root, labels):
        known = by(Evidence.MASK_EXPORT) or by(Evidence.FOLDER_NAMES)
        if known and known.pairs is None and known.labels == labels:  # so its legend and its lists hold
            return replace(known, images=images)
        return Export("folder", root, images, labels)
    export = by(evidence)
    if export and export.pairs is None and not given.labels and images:
        return replace(export, images=images)
    return export if export and export.draw else None


def _named(root: Path, name: str) -> list[Part]:
    return match(root, name, f"{SPLIT}/{name}", f"*/{name}")


def _listing(folder: Path) -> str:
    names = [name + "/" * is_folder for name, is_folder in entries(folder)]
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "") or "nothing"


def _several(request: Request, places: list[Export]) -> Refusal:
    names = [place.root.relative_to(request.path) for place in places]
    cause = f"{request.path} holds several folders that could be the {request.kind} dataset: "
    cause += f"{', '.join(map(str, names[:8]))}."
    shapes = {
        (len(name.parts), tuple(part.folder for part in (*p.images, *p.labels)))
        for name, p in zip(names, places, strict=True)
    }
    depth, folders = shapes.pop()
    if not shapes and places[0].format == "folder" and len(folders) == 2:
        images, labels = ("*/" * depth + folder for folder in folders)
        return Refusal(cause, "Name one of them, or read all as one", images=images, labels=labels)
    return Refusal(cause, "Name one of them", path=places[0].root)


def _not_found(request: Request) -> DpclError:
    kind, path, layout = request.kind, request.path, LAYOUTS[request.kind]
    if kind == "bdd" and any(
        match(path, "*/" * depth + end) for depth in range(3) for end in ("images/100k", "100k/train|val")
    ):
        return DpclError(
            f"{path} has BDD's 100k images, which have no masks. The 10k set is needed: "
            "unpack its images to images/10k and its masks to labels/sem_seg/masks."
        )
    images, labels = (" or ".join(each).replace(SPLIT, "<split>") for each in (layout.images, layout.labels))
    wanted = f"{images}, with {labels}" + ", and for the known exports" * (kind == "folder")
    cause = f"No {kind} dataset in {path}: looked for {wanted}, and found {_listing(path)}."
    given = _given(path, request) if kind == "folder" else None
    if given and (names := list(filter(None, (given.images, given.labels)))):
        name = next(
            (name for name in names if not holds(path, _named(path, name))), "labels" if given.images else "images"
        )
        cause = f"There is no folder '{name}' with images in {path}, only {_listing(path)}."
    elif given and (empty := _benchmark(kind, path)):
        cause = f"There is no image file in {path / empty.labels[0].folder}. Is it fully unpacked?"
    others = [
        other
        for other in LAYOUTS
        if other not in (kind, "folder")
        and holds(path, match(path, *LAYOUTS[other].labels))
        and _benchmark(other, path)
    ]
    if others and not (given and given.keys):
        return Refusal(cause, f"It has the layout of: {', '.join(others)}. If you meant that kind", kind=others[0])
    if kind != "folder" and guess_layout(path):
        return Refusal(
            cause, "Name the folder where both images and labels are unpacked, or read it as your own", kind="folder"
        )
    if guess := guess_layout(path):
        return guess.refusal(cause)
    return DpclError(
        f"{cause}\nName the folder where both images and labels are unpacked, or give --images and --labels."
    )
