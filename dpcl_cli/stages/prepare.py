"""`prepare`: find a dataset, check every frame, and index it in the run."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dpcl_cli.cores import available_cores
from dpcl_cli.data.annotations.interface import Export
from dpcl_cli.data.command import Command, Cures, Refusal
from dpcl_cli.data.demo.domains import STYLES, write_demo
from dpcl_cli.data.prepared.dataset import ALIASES
from dpcl_cli.data.steps.decide import decide
from dpcl_cli.data.steps.find import find
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.data.steps.layouts import LAYOUTS
from dpcl_cli.data.steps.pair import Pairing, pair
from dpcl_cli.data.steps.read import read
from dpcl_cli.data.steps.read.scan import spread
from dpcl_cli.data.steps.read.scans import Scans
from dpcl_cli.data.steps.write import write
from dpcl_cli.errors import DpclError, nearest, suggest
from dpcl_cli.runs.run import Run
from dpcl_cli.system import is_reserved_name, relative_path

KINDS = (*LAYOUTS, "demo")
MAX_DEFAULT_WORKERS = 16  # each holds a decoded frame, and past this the disk is the limit
FRAMES_AFTER_REFUSAL = 200  # enough to find the remaining mistakes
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
    """`options` are the other fields of `Command`."""
    kind = ALIASES.get(kind.lower(), kind.lower())
    if path is None and kind != "demo" and kind in KINDS:
        raise DpclError(f"Name the folder that holds the dataset: dpcl prepare {kind} PATH")
    if workers is None:
        workers = min(available_cores(), MAX_DEFAULT_WORKERS)
    command = Command(kind, _absolute(path or Path()), run.path, split_files=[*map(_absolute, split_files)], **options)
    cures = Cures(_with_patterns_from_root(command))
    try:
        cures.get_past(lambda command: _check_options(command, has_path=path is not None))
        if cures.command.kind == "demo":
            return _prepare_demo(run, cures, workers, has_path=path is not None)
        return _prepare(run, cures, workers)
    except DpclError as error:
        raise cures.explain(error) from None


def _prepare(run: Run, cures: Cures, workers: int, demo: Command | None = None) -> dict[str, Any]:
    """Find, pair, read, decide, write. After a refusal, the steps continue with its fix but write nothing.

    `demo` is the command that generated the files, and is then the one that the dataset remembers.
    """

    def find_and_pair(command: Command) -> tuple[Export, Pairing, Findings]:
        findings = Findings()
        export = find(command, findings)
        pairing = pair(command, export, findings)
        _check_destination(command, export)
        return export, pairing, findings

    def read_frames(command: Command) -> Scans:
        pairs = spread(pairing.pairs, FRAMES_AFTER_REFUSAL) if cures.refusals else pairing.pairs
        return read(export, pairs, command.snap, folder, workers, findings)

    export, pairing, findings = cures.get_past(find_and_pair)  # together, since a fix for either changes the folders
    name = _name(cures.command, export)
    with _scratch_folder(name) if cures.refusals else _locked_folder(run, name) as folder:
        scans = cures.get_past(read_frames)
        decision = decide(export, pairing, scans, findings)
        if cures.refusals:
            raise cures.refusals[-1]
        is_named_by_kind = export.kind != "folder" and name == export.kind
        again = demo or replace(cures.command, name=None if is_named_by_kind else name)
        summary = write(again, export, pairing, decision, folder, findings)
    return {
        **{key: summary[key] for key in ("name", "kind", "format")},
        "root": str(export.root),
        "encoding": decision.encoding.name,
        "splits": summary["splits"],
        "class_pixels": summary["class_pixels"],
        **vars(findings),
        "preview": str(folder / "preview.png"),
    }


def _prepare_demo(run: Run, cures: Cures, workers: int, has_path: bool) -> dict[str, Any]:
    command, name = cures.command, cures.command.name or "demo"
    bare = Command("demo", command.path, command.run, command.name)
    if has_path or command.flags != bare.flags:
        cause = "The demo makes its own data, so it takes no path, encoding or split."
        raise Refusal(cause, "Leave them out", **vars(bare))
    if cures.refusals:
        raise cures.refusals[-1]
    again, results = replace(bare, name=None if name == "demo" else name), []
    for style in STYLES:
        styled = name if style == "day" else f"{name}-{style}"
        with _locked_folder(run, styled) as folder:
            write_demo(root := folder.resolve() / "files", style, workers)
        results.append(_prepare(run, Cures(Command("folder", root, run.path, styled)), workers, again))
    return {**results[0], "targets": [result["name"] for result in results[1:]]}


@contextmanager
def _locked_folder(run: Run, name: str) -> Iterator[Path]:
    run.create()
    with run.lock(f"data/{name}"):
        yield run.dataset_folder(name)


@contextmanager
def _scratch_folder(name: str) -> Iterator[Path]:
    with TemporaryDirectory() as scratch:
        yield Path(scratch, name)


def _check_options(command: Command, has_path: bool) -> None:
    kind, share = command.kind, command.val_share
    if kind not in KINDS:
        cause = f"Unknown kind of dataset '{kind}'. {suggest(kind, KINDS)}"
        if not has_path and Path(kind).is_dir():
            raise Refusal(
                cause, "Use the kind `folder` to read it as your own dataset", kind="folder", path=_absolute(Path(kind))
            )
        lead = "For your own data or an annotation tool's export, use the kind `folder`"
        raise Refusal(cause, lead, kind=nearest(kind, KINDS) or "folder")
    if command.name is not None:
        _check_name(command.name)
    if share is not None and not 0 <= share <= 1:
        cause = f"--val-share is {share:g}, but it must be between 0 and 1."
        raise Refusal(cause, "Give a fraction, such as 0.1 for 10%", val_share=share / 100 if 1 < share < 100 else 0.1)
    if kind not in ("folder", "demo") and (own := command.keys.keys() & {"images", "labels", "classes"}):
        raise Refusal(
            f"--{min(own)} works only with the kind `folder`, because {kind} has a fixed layout.",
            "Use the kind `folder` to read it as your own dataset",
            kind="folder",
        )


def _with_patterns_from_root(command: Command) -> Command:
    """The shell completes a path from the current folder, so one that only fits from there is taken too."""

    def from_root(pattern: str | None) -> str | None:
        if not pattern or Path(pattern).is_absolute() or not command.path.is_dir():
            return pattern
        fixed = re.split(r"[^/]*[*?|]", pattern)[0]
        is_from_here = fixed and not (command.path / fixed).exists() and Path(fixed).exists()
        return relative_path(pattern, command.path) if is_from_here else pattern

    return replace(command, images=from_root(command.images), labels=from_root(command.labels))


def _absolute(path: Path) -> Path:
    """Links are kept where possible: the user may point one elsewhere later, and its name is the one they know."""
    path = path.expanduser()
    return path.resolve() if ".." in path.parts else path.absolute()


def _name(command: Command, export: Export) -> str:
    return command.name or (export.root.name if command.kind == "folder" else command.kind)


def _check_name(name: str) -> None:
    if not re.fullmatch(_NAME, name) or not name.isprintable():
        cause = f"'{name}' cannot name a dataset, because the name is used as a folder name and in --targets."
        lead = "Give --as a name of up to 60 letters, digits, dashes and underscores"
        raise Refusal(cause, lead, name="-".join(re.findall(r"\w+", name))[:60] or "data")
    if is_reserved_name(name):
        raise Refusal(f"Windows allows no folder called '{name}'.", "Give --as another name", name=f"data-{name}")


def _check_destination(command: Command, export: Export) -> None:
    if command.name is None:
        _check_name(_name(command, export))
    folder = Run(command.run).dataset_folder(name := _name(command, export))
    for other in folder.parent.iterdir() if folder.exists() else ():
        if other.name != name and other.name.casefold() == name.casefold() and other.samefile(folder):
            cause = f"This disk ignores case, so {name} would overwrite the dataset {other.name}."
            raise Refusal(cause, "Give --as another name", name=f"{name}-2")
    run = command.run.resolve()
    for part in (*export.images, *export.labels):
        # A run among the frames would be written into the user's data, and its pictures then taken for frames.
        if run.is_relative_to((export.root / part.folder).resolve()):
            cause = f"The run {command.run} lies inside the dataset's folder {part.folder}."
            raise Refusal(
                cause, "Choose a run directory outside the dataset", run=export.root.parent / "runs" / run.name
            )
