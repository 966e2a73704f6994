"""Versions across stages and across runs."""

from pathlib import Path
from typing import NamedTuple

from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.runs.files import write_bytes
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import STAGES, WEIGHTS, Version, claim, finished_versions, named_version


class Training(NamedTuple):
    """A dataset that a segmenter has learned from."""

    dataset: str
    held_out: list[str] | None
    """The images that it set aside. None stands for the val split that was prepared."""


def trainings_of(segmenter: Version) -> list[Training]:
    """Includes the trainings of the segmenters that it was fine-tuned from."""
    record = segmenter.record
    if "trained_on" in record:
        return [Training(**each) for each in record["trained_on"]]
    source = record["inputs"].get("source")
    return [Training(source["dataset"], record.get("held_out"))] if source else []


def scorable_datasets(run: Run, trainings: list[Training]) -> list[str]:
    """The datasets that have validation frames left after these trainings."""
    divided = {source for source, held_out in trainings if held_out is not None}
    with_val = [name for name, each in run.datasets().items() if each["splits"].get("val") or name in divided]
    return [name for name in with_val if Training(name, []) not in trainings]


def styles_of(projector: Version) -> list[Version]:
    """The finished style centres of this projector, oldest first."""
    versions = finished_versions(projector.run, "styles")
    return [styles for styles in versions if styles.input_hash("ssdp") == projector.hash]


def styles_for(projector: Version, segmenter: Version | None = None) -> list[Version]:
    """Centres for several sources, or for a fine-tuning, serve only segmenters of those sources.

    Otherwise a fine-tuning would change what its start predicts.
    """
    versions = styles_of(projector)
    if segmenter and "trained_on" in segmenter.record:
        suitable = [each for each in versions if each.input_hash("source") == segmenter.input_hash("source")]
    else:
        suitable = [each for each in versions if "sources" not in each.result]
    return suitable or versions


def version_name_of(path: Path) -> str | None:
    """For the folder of a segmenter, or the weights in it: "RUN:v1"."""
    folder = path.expanduser().absolute()
    folder = folder.parent if folder.name == WEIGHTS else folder
    is_version = folder.parent.name == "seg" and (folder / "stage.json").is_file()
    return f"{folder.parents[1]}:{folder.name}" if is_version else None


def find_version(run: Run, stage: str, name: str) -> Version:
    """The version "v2" of this run, or "OTHER:v2", which is copied in so that the run stays whole when it moves."""
    if "/" in (last := name.rpartition(":")[2].removeprefix(f"{stage}/")) or "\\" in last:  # C:\runs\a has a colon too
        raise DpclError(f"{name} names no version. Add one to the run's path, as in {name}:v1.")
    other, _, name = name.rpartition(":")
    if not other:
        return named_version(run, stage, name)
    if not Run.at(Path(other)).exists:
        raise DpclError(f"There is no run at {other}. Give its path from the current folder, as in ../other-run:v1.")
    return _borrow(run, named_version(Run.at(Path(other)), stage, name))


def _borrow(run: Run, original: Version) -> Version:
    copies = [version for version in finished_versions(run, original.stage) if version.hash == original.hash]
    copy = copies[-1] if copies else _copy(run, original)
    if original.stage == "ssdp" and not styles_of(copy) and (styles := styles_for(original)):
        _copy(run, styles[-1], ssdp=copy)
    if "trained_on" in original.record and (projector := original.upstream("ssdp")) and styles_of(projector):
        _copy(run, styles_for(projector, original)[-1])
    return copy


def _copy(run: Run, original: Version, **copied: Version) -> Version:
    record = original.record
    for name in record["files"]:
        original.file(name)
    inputs = {**record["inputs"], "original": {"run": str(original.run.path), **original.reference}}
    for stage in STAGES:
        if upstream := original.upstream(stage):
            inputs[stage] = (copied.get(stage) or _borrow(run, upstream)).reference
    notes = {key: record[key] for key in ("recipe", "seed", "blueprint", "held_out", "trained_on") if key in record}
    with claim(run, original.stage, record["settings"], inputs, **notes) as copy:
        if not copy.finished:
            for file in original.path.rglob("*"):
                if file.is_file() and file.name != "stage.json":
                    write_bytes(copy.path / file.relative_to(original.path), file.read_bytes())
            copy.finish(record["result"], *record["files"])
            say(f"Copied {original.path} into this run as {copy}.")
    return copy
