"""Where each kind of dataset keeps its images and labels, and the search for that place."""

from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path

from dpcl_cli.data.description import description_file, read_description
from dpcl_cli.data.files.images import image_names, list_folder
from dpcl_cli.data.files.split_files import SPLIT_NAMES
from dpcl_cli.errors import DpclError

SEARCH_DEPTH = 3
SEARCH_FOLDERS = 500  # at each depth

_SPLIT = "|".join(SPLIT_NAMES)


@dataclass(frozen=True)
class Layout:
    """Folders are patterns in order of preference. Each step of one may hold `*` and `a|b`, and ignores case."""

    images: tuple[str, ...]
    labels: tuple[str, ...]
    nickname: str = ""  # in a path, it tells this dataset from neighbours of the same shape
    image_suffix: str = ""
    # What may follow the frame's name in a label's, in order of preference, and the encoding that this declares.
    label_suffixes: dict[str, str | None] = field(default_factory=lambda: {"": None, "_labelTrainIds": "train-ids"})
    usual_encoding: str | None = None
    splits: tuple[str, ...] = ()  # if given, the only ones with public labels
    grouped: bool = False  # by the first folder below the images


LAYOUTS = {
    "gtav": Layout(
        ("images", "*_images", f"{_SPLIT}/images"),
        ("labels", "*_labels", f"{_SPLIT}/labels"),
        nickname="gta",
        usual_encoding="label-ids",
    ),
    "cityscapes": Layout(
        ("leftImg8bit", "*_trainvaltest/leftImg8bit"),
        ("gtFine", "*_trainvaltest/gtFine"),
        nickname="cityscapes",
        image_suffix="_leftImg8bit",
        label_suffixes={"_gtFine_labelIds": "label-ids", "_gtFine_labelTrainIds": "train-ids"},
        splits=("train", "val"),
    ),
    "bdd": Layout(
        ("images/10k", "*/bdd100k/images/10k", "images/train|val|test"),
        ("labels/sem_seg/masks", "*/bdd100k/labels/sem_seg/masks", "labels/train|val"),
        nickname="bdd",
        label_suffixes={"_train_id": "train-ids", "": "train-ids"},
        splits=("train", "val"),
    ),
    "mapillary": Layout(
        (f"{_SPLIT}/images",),
        (f"{_SPLIT}/v1.2/labels", f"{_SPLIT}/labels", f"{_SPLIT}/v2.0/labels"),
        nickname="mapillary",
        usual_encoding="mapillary-ids",
        splits=("train", "val"),
    ),
    "synthia": Layout(
        ("RGB", f"{_SPLIT}/RGB"),
        ("GT/LABELS", f"{_SPLIT}/GT/LABELS"),
        nickname="synthia",
        usual_encoding="synthia-ids",
    ),
    "acdc": Layout(
        ("rgb_anon", "rgb_anon_*/rgb_anon"),
        ("gt", "gt_*/gt"),
        nickname="acdc",
        image_suffix="_rgb_anon",
        label_suffixes={"_gt_labelTrainIds": "train-ids", "_gt_labelIds": "label-ids"},
        splits=("train", "val"),
        grouped=True,
    ),
    "folder": Layout(("images", f"{_SPLIT}/images"), ("labels", f"{_SPLIT}/labels")),
}


@dataclass(frozen=True)
class Place:
    """A dataset's root, and its folders relative to that."""

    root: Path
    images: list[str]
    labels: list[str]


def locate(kind: str, path: Path) -> Place:
    """The dataset at `path`, or the one within a few levels below it."""
    if not path.is_dir():
        cure = "is a file. Unpack it, and name the folder" if path.exists() else "does not exist. Check the path"
        raise DpclError(f"{path} {cure}.")
    places: list[Place] = []
    level, searched = [path], []
    for _ in range(SEARCH_DEPTH + 1):
        found = {folder: _place(kind, folder) for folder in level}
        searched += level
        places += filter(None, found.values())
        inner = (folder / name for folder in level if not found[folder] for name in _subfolders(folder))
        level = list(islice(inner, SEARCH_FOLDERS))
    if not places:
        raise DpclError(_not_found(kind, path, searched))
    named = [place for place in places if LAYOUTS[kind].nickname in str(place.root.relative_to(path)).lower()]
    if len(places := named or places) > 1:
        listed = ", ".join(str(place.root.relative_to(path)) for place in places[:8])
        raise DpclError(f"{path} holds several folders that could be the {kind} dataset: {listed}. Name one of them.")
    return places[0]


def doubts(kind: str, path: Path, place: Place) -> list[str]:
    """Notes on where `locate` may have taken the wrong folders, or too few."""
    layout, notes = LAYOUTS[kind], []
    if place.root != path and layout.nickname not in str(place.root.relative_to(path.parent)).lower():
        notes.append(f"{place.root} is taken for {kind} by its layout alone. If it is not, name the right folder.")
    matches = [folder for pattern in layout.images for folder in _first_match(place.root, (pattern,))]
    others = [folder for folder in matches if folder not in place.images and any(image_names(place.root / folder))]
    if others and place.images[0] in matches:
        notes.append(
            f"The images in {', '.join(others)} are left out. "
            f"To use them, move them to {place.images[0]} and their labels to {place.labels[0]}."
        )
    return notes


def _place(kind: str, root: Path) -> Place | None:
    layout = LAYOUTS[kind]
    if kind == "folder" and _entries(root) and (file := description_file(root)):
        description = read_description(root)
        images, labels = (_named(root, name, file) for name in (description.images, description.labels))
        return Place(root, images, labels)
    place = Place(root, _first_match(root, layout.images), [])
    labels = _first_match(root, layout.labels) if place.images else []
    return replace(place, labels=labels) if labels else None


def _named(root: Path, name: str, file: Path) -> list[str]:
    if folders := [name] if (root / name).is_dir() else _first_match(root, (name, f"{_SPLIT}/{name}")):
        return folders
    raise DpclError(
        f"There is no folder '{name}' beside {file}, only {_listing(root)}. Set `images` and `labels` in it."
    )


def _first_match(root: Path, patterns: tuple[str, ...]) -> list[str]:
    for pattern in patterns:
        folders = [Path()]
        for step in pattern.lower().split("/"):
            folders = [
                folder / name
                for folder in folders
                for name in _subfolders(root / folder)
                if any(fnmatchcase(name.lower(), choice) for choice in step.split("|"))
            ]
        if folders:
            return [folder.as_posix() for folder in folders]
    return []


def _entries(folder: Path) -> list[tuple[str, bool]]:
    try:
        return list_folder(folder)
    except DpclError:  # a neighbour that is closed to us, such as lost+found, must not end the search
        return []


def _subfolders(folder: Path) -> list[str]:
    return [name for name, is_folder in _entries(folder) if is_folder]


def _listing(folder: Path) -> str:
    names = [name + "/" * is_folder for name, is_folder in list_folder(folder)]
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "") or "nothing"


def _not_found(kind: str, path: Path, searched: list[Path]) -> str:
    if kind == "bdd" and any(_first_match(folder, ("images/100k", "100k/train|val")) for folder in searched):
        return (
            f"{path} has BDD's 100k images, which have no masks. The 10k set is needed: "
            "unpack its images to images/10k and its masks to labels/sem_seg/masks."
        )
    layout = LAYOUTS[kind]
    images, labels = (" or ".join(each).replace(_SPLIT, "<split>") for each in (layout.images, layout.labels))
    if others := [other for other in LAYOUTS if other not in (kind, "folder") and _place(other, path)]:
        cure = f"It has the layout of: {', '.join(others)}. Is that the kind you meant?"
    elif kind == "folder":
        cure = "Other folders can be named under `images` and `labels` in a dataset.yaml."
    else:
        cure = "Name the folder where both images and labels are unpacked."
    return f"No {kind} dataset in {path}: looked for {images}, with {labels}, and found {_listing(path)}.\n{cure}"
