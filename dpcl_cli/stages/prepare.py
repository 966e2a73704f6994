"""`prepare`: find a dataset, check every frame, and index it in the run."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dpcl_cli.data.demo.domains import STYLES, write_demo
from dpcl_cli.data.discovery.inventory import Inventory, take_inventory
from dpcl_cli.data.discovery.layouts import LAYOUTS
from dpcl_cli.data.indexing.index import write_dataset
from dpcl_cli.data.prepared.dataset import ALIASES
from dpcl_cli.errors import DpclError, suggest
from dpcl_cli.parallel import available_cores
from dpcl_cli.runs.run import Run

KINDS = (*LAYOUTS, "demo")
MAX_DEFAULT_WORKERS = 16  # each holds a decoded frame, and past this the disk is the limit


def prepare(
    run: Run,
    kind: str,
    path: Path | None,
    *,
    name: str | None = None,
    encoding: str | None = None,
    split_files: Sequence[Path] = (),
    val_share: float | None = None,
    workers: int | None = None,
) -> dict[str, Any]:
    kind = ALIASES.get(kind.lower(), kind.lower())
    if kind not in KINDS:
        raise DpclError(f"Unknown kind of dataset '{kind}'. {suggest(kind, KINDS)}")
    if name is not None:
        _check_name(name)
    if val_share is not None and not 0 <= val_share <= 1:
        raise DpclError(f"--val-share is {val_share:g}, but a share runs from 0 to 1. For a tenth, write 0.1.")
    if workers is None:
        workers = min(available_cores(), MAX_DEFAULT_WORKERS)
    split_files = [_absolute(file) for file in split_files]
    options = _flags(encoding, split_files, val_share)

    if kind == "demo":
        if path or options:
            raise DpclError("The demo makes its own data, so it takes no path, encoding or split. Leave them out.")
        return _prepare_demo(run, name or kind, workers)
    if path is None:
        raise DpclError(f"Name the folder that holds the dataset: dpcl prepare {kind} PATH")
    inventory = take_inventory(kind, _absolute(path), encoding, split_files, val_share)
    name = name or _check_name(inventory.place.root.name if kind == "folder" else kind)
    naming = [] if name == kind != "folder" else ["--as", name]
    _check_apart(run, inventory)
    run.create()
    with run.lock(f"data/{name}"):
        return _index(run, name, kind, inventory, [*naming, *options], workers)


def _prepare_demo(run: Run, name: str, workers: int) -> dict[str, Any]:
    run.create()
    results = []
    for style in STYLES:
        styled = name if style == "day" else f"{name}-{style}"
        root = run.path.resolve() / "data" / styled / "files"
        with run.lock(f"data/{styled}"):
            write_demo(root, style, workers)
            inventory = take_inventory("folder", root, None, (), None)
            results.append(_index(run, styled, "demo", inventory, [] if name == "demo" else ["--as", name], workers))
    return {**results[0], "targets": [result["name"] for result in results[1:]]}


def _index(run: Run, name: str, kind: str, inventory: Inventory, options: list[str], workers: int) -> dict[str, Any]:
    summary = write_dataset(run, name, kind, inventory, options, workers)
    return {
        "name": name,
        "kind": kind,
        "root": str(inventory.place.root),
        "encoding": summary["encoding"]["name"],
        "splits": summary["splits"],
        "class_pixels": summary["class_pixels"],
        **vars(inventory.findings),
        "preview": str(run.dataset_folder(name) / "preview.png"),
    }


def _flags(encoding: str | None, split_files: Sequence[Path], val_share: float | None) -> list[str]:
    given = [("--encoding", encoding), *(("--split-file", file) for file in split_files), ("--val-share", val_share)]
    return [word for flag, value in given if value is not None for word in (flag, str(value))]


def _absolute(path: Path) -> Path:
    """Links are kept where possible: the user may point one elsewhere later, and its name is the one they know."""
    path = path.expanduser()
    return path.resolve() if ".." in path.parts else path.absolute()


def _check_name(name: str) -> str:
    if not re.fullmatch(r'[^\s.-][^,/\\:*?"<>|]{0,59}(?<![\s.])', name) or not name.isprintable():
        raise DpclError(
            f"'{name}' cannot name a dataset, since it becomes a folder and an item of --targets. "
            "Give --as a name of up to 60 letters, digits, dashes and underscores."
        )
    return name


def _check_apart(run: Run, inventory: Inventory) -> None:
    """A run among the frames would be written into the user's data, and its pictures then taken for frames."""
    for folder in (*inventory.place.images, *inventory.place.labels):
        if run.path.resolve().is_relative_to((inventory.place.root / folder).resolve()):
            raise DpclError(f"The run {run.path} lies inside the dataset's folder {folder}. Name another with --run.")
