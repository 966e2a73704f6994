"""`prepare`: find a dataset, check every frame, and index it in the run."""

import difflib
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from dpcl_cli.cores import available_cores
from dpcl_cli.data.demo.domains import STYLES, write_demo
from dpcl_cli.data.description import Refusal
from dpcl_cli.data.discovery.inventory import Inventory, take_inventory
from dpcl_cli.data.discovery.layouts import LAYOUTS
from dpcl_cli.data.discovery.request import Request
from dpcl_cli.data.indexing.index import write_dataset
from dpcl_cli.data.indexing.rehearsal import rehearse
from dpcl_cli.data.prepared.dataset import ALIASES
from dpcl_cli.errors import DpclError, suggest
from dpcl_cli.runs.run import Run

KINDS = (*LAYOUTS, "demo")
MAX_DEFAULT_WORKERS = 16  # each holds a decoded frame, and past this the disk is the limit
_NAME = r'[^\s.-][^,/\\:*?"<>|]{0,59}(?<![\s.])'


def prepare(
    run: Run,
    kind: str,
    path: Path | None,
    *,
    split_files: Sequence[Path] = (),
    workers: int | None = None,
    **options: Any,
) -> dict[str, Any]:
    """`options` are the other fields of `Request`."""
    kind = ALIASES.get(kind.lower(), kind.lower())
    if path is None and kind != "demo" and kind in KINDS:
        raise DpclError(f"Name the folder that holds the dataset: dpcl prepare {kind} PATH")
    if workers is None:
        workers = min(available_cores(), MAX_DEFAULT_WORKERS)
    request = Request(kind, _absolute(path or Path()), run.path, split_files=[*map(_absolute, split_files)], **options)
    with _ending_with_a_command(request, workers):
        _check_request(request, has_path=path is not None)
        if kind == "demo":
            return _prepare_demo(run, request.name or kind, workers)
        request = _with_patterns_from_root(request)
        inventory = take_inventory(request)
        name = request.name or _check_name(inventory.place.root.name if kind == "folder" else kind)
        _check_apart(run, inventory)
    with _ending_with_a_command(request, workers, has_read_labels=True):
        run.create()
        with run.lock(f"data/{name}"):
            return _index(
                run,
                name,
                kind,
                inventory,
                replace(request, name=None if name == kind != "folder" else name).flags,
                workers,
            )


@contextmanager
def _ending_with_a_command(request: Request, workers: int, has_read_labels: bool = False) -> Iterator[None]:
    try:
        yield
    except Refusal as first:
        request, refusals = replace(request, **first.changes), [first]
        if not (has_read_labels and first.changes.keys() & {"encoding", "classes"}):  # else it knows all of them
            request, further = rehearse(request, workers)
            refusals += further
        lines = [f"{refusal}\n{refusal.lead}" for refusal in refusals]
        raise DpclError(".\n".join(lines) + f":\n{request.command}") from None
    except DpclError as error:
        raise DpclError(f"{error}\nOnce that is mended, repeat:\n{request.command}") from None


def _check_request(request: Request, has_path: bool) -> None:
    kind, share = request.kind, request.val_share
    if kind not in KINDS:
        cause = f"Unknown kind of dataset '{kind}'. {suggest(kind, KINDS)}"
        if not has_path and Path(kind).is_dir():
            raise Refusal(cause, "For data of your own", kind="folder", path=_absolute(Path(kind)))
        nearest = difflib.get_close_matches(kind, KINDS, 1) or ["folder"]
        raise Refusal(cause, "The kind `folder` reads data of your own and tools' exports", kind=nearest[0])
    if request.name is not None:
        _check_name(request.name)
    if share is not None and not 0 <= share <= 1:
        cause = f"--val-share is {share:g}, but a share runs from 0 to 1."
        raise Refusal(cause, "A tenth is 0.1", val_share=share / 100 if 1 < share < 100 else 0.1)
    if kind == "demo" and (has_path or replace(request, name=None).flags):
        bare = Request(kind, request.path, request.run, request.name)
        raise Refusal(
            "The demo makes its own data, so it takes no path, encoding or split.", "Leave them out", **vars(bare)
        )
    if kind != "folder" and (own := request.keys.keys() & {"images", "labels", "classes"}):
        raise Refusal(f"--{min(own)} is for data of your own, and {kind} has its layout.", "As your own", kind="folder")


def _with_patterns_from_root(request: Request) -> Request:
    """The shell completes a path from the current folder, so one that only fits from there is taken too."""
    for key in ("images", "labels"):
        if (pattern := request.keys.get(key)) and not Path(pattern).is_absolute():
            fixed = re.split(r"[^/]*[*?|]", pattern)[0]
            if fixed and not (request.path / fixed).exists() and Path(fixed).exists():
                request = replace(request, **{key: os.path.relpath(pattern, request.path)})  # type: ignore[arg-type]
    return request


def _prepare_demo(run: Run, name: str, workers: int) -> dict[str, Any]:
    run.create()
    results = []
    for style in STYLES:
        styled = name if style == "day" else f"{name}-{style}"
        root = run.path.resolve() / "data" / styled / "files"
        with run.lock(f"data/{styled}"):
            write_demo(root, style, workers)
            inventory = take_inventory(Request("folder", root, run.path))
            results.append(_index(run, styled, "demo", inventory, [] if name == "demo" else ["--as", name], workers))
    return {**results[0], "targets": [result["name"] for result in results[1:]]}


def _index(run: Run, name: str, kind: str, inventory: Inventory, options: list[str], workers: int) -> dict[str, Any]:
    summary = write_dataset(run, name, kind, inventory, options, workers)
    return {
        "name": name,
        "kind": kind,
        "format": summary["format"],
        "root": str(inventory.place.root),
        "encoding": summary["encoding"]["name"],
        "splits": summary["splits"],
        "class_pixels": summary["class_pixels"],
        **vars(inventory.findings),
        "preview": str(run.dataset_folder(name) / "preview.png"),
    }


def _absolute(path: Path) -> Path:
    """Links are kept where possible: the user may point one elsewhere later, and its name is the one they know."""
    path = path.expanduser()
    return path.resolve() if ".." in path.parts else path.absolute()


def _check_name(name: str) -> str:
    if not re.fullmatch(_NAME, name) or not name.isprintable():
        cause = f"'{name}' cannot name a dataset, since it becomes a folder and an item of --targets."
        lead = "Give --as a name of up to 60 letters, digits, dashes and underscores"
        raise Refusal(cause, lead, name="-".join(re.findall(r"\w+", name))[:60] or "data")
    return name


def _check_apart(run: Run, inventory: Inventory) -> None:
    """A run among the frames would be written into the user's data, and its pictures then taken for frames."""
    place = inventory.place
    for part in (*place.images, *place.labels):
        if run.path.resolve().is_relative_to((place.root / part.folder).resolve()):
            cause = f"The run {run.path} lies inside the dataset's folder {part.folder}."
            raise Refusal(cause, "Name another with --run", run=place.root.parent / "runs" / run.path.resolve().name)
