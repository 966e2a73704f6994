"""Versions across stages and across runs."""

from pathlib import Path

from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.runs.files import write_bytes
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import STAGES, Version, claim, finished_versions, named_version


def styles_of(projector: Version) -> list[Version]:
    """The finished style centres of this projector, oldest first."""
    versions = finished_versions(projector.run, "styles")
    return [styles for styles in versions if styles.input_hash("ssdp") == projector.hash]


def find_version(run: Run, stage: str, name: str) -> Version:
    """The version "v2" of this run, or "OTHER:v2", which is copied in so that the run stays whole when it moves."""
    other, _, name = name.rpartition(":")
    if not other:
        return named_version(run, stage, name)
    if not Run.at(Path(other)).exists:
        raise DpclError(f"There is no run at {other}. Give its path from the current folder, as in ../other-run:v1.")
    return _borrow(run, named_version(Run.at(Path(other)), stage, name))


def _borrow(run: Run, original: Version) -> Version:
    copies = [version for version in finished_versions(run, original.stage) if version.hash == original.hash]
    copy = copies[-1] if copies else _copy(run, original)
    if original.stage == "ssdp" and not styles_of(copy) and (styles := styles_of(original)):
        _copy(run, styles[-1], ssdp=copy)
    return copy


def _copy(run: Run, original: Version, **copied: Version) -> Version:
    record = original.record
    for name in record["files"]:
        original.file(name)
    inputs = {**record["inputs"], "original": {"run": str(original.run.path), **original.reference}}
    for stage in STAGES:
        if upstream := original.upstream(stage):
            inputs[stage] = (copied.get(stage) or _borrow(run, upstream)).reference
    notes = {key: record[key] for key in ("recipe", "seed", "blueprint", "held_out") if key in record}
    with claim(run, original.stage, record["settings"], inputs, **notes) as copy:
        if not copy.finished:
            for file in original.path.rglob("*"):
                if file.is_file() and file.name != "stage.json":
                    write_bytes(copy.path / file.relative_to(original.path), file.read_bytes())
            copy.finish(record["result"], *record["files"])
            say(f"Copied {original.path} into this run as {copy}.")
    return copy
