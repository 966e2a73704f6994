"""What a run holds, and what to do next. It reads only small files, and imports nothing heavy."""

from typing import Any

from dpcl_cli.runs.lineage import scorable_datasets, styles_of, trainings_of
from dpcl_cli.runs.plan_records import first_source, remembers_auto
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import CHECKPOINTS, STAGES, Version, all_versions, finished_versions
from dpcl_cli.system import shell_line


def status(run: Run, run_option: list[str]) -> dict[str, Any]:
    datasets = {
        name: {key: summary[key] for key in ("kind", "root", "splits")} for name, summary in run.datasets().items()
    }
    versions = [_describe(version) for stage in STAGES for version in all_versions(run, stage)]
    return {
        "run": str(run.path),
        "recipe": (run.recipe or {}).get("name"),
        "datasets": datasets,
        "versions": versions,
        "next": suggested(run, run_option),
    }


def suggested(run: Run, run_option: list[str]) -> str:
    return shell_line(["dpcl", *_next_arguments(run), *run_option])


def wants_a_plan(run: Run) -> bool:
    """Whether the source is the user's own, and nothing has been chosen for it: the paper's settings would not suit."""
    source = first_source(run)
    is_open = (run.recipe or {}).get("name") in (None, "auto") and not any(all_versions(run, each) for each in STAGES)
    return is_open and source is not None and run.datasets()[source]["kind"] == "folder"


def _describe(version: Version) -> dict[str, Any]:
    record = version.record
    state = record["state"]
    if state == "unfinished" and version.run.is_locked(str(version)):
        state = "running"
    elif not all((version.path / name).is_file() for name in record["files"]):
        state = "damaged"
    saved_steps = [int(file.stem.rpartition("-")[2]) for file in version.path.glob(f"{CHECKPOINTS}/step-*.pt")]
    return {
        "stage": version.stage,
        "version": version.name,
        "state": state,
        "recipe": record["recipe"].get("name"),
        "inputs": {
            name: next(reference[key] for key in ("run", "version", "dataset", "file") if key in reference)
            for name, reference in record["inputs"].items()
        },
        "settings": record["settings"],
        "result": record["result"] or ({"saved_step": max(saved_steps)} if saved_steps else {}),
    }


def _next_arguments(run: Run) -> list[str]:
    for stage in STAGES:
        newest = all_versions(run, stage)[-1:]
        if newest and newest[0].record["state"] == "unfinished":
            return ["status"] if run.is_locked(str(newest[0])) else _without_run(newest[0].record["command"][1:])
    if segmenters := finished_versions(run, "seg"):
        scored = any(result.input_hash("seg") == segmenters[-1].hash for result in finished_versions(run, "eval"))
        if scored:
            return ["report"]
        return ["evaluate"] if scorable_datasets(run, trainings_of(segmenters[-1])) else ["predict", "IMAGE"]
    if wants_a_plan(run):
        return ["run", "--recipe", "auto", "--minutes", "10"]
    if remembers_auto(run):
        return ["run"]
    if not run.trainable_datasets():
        return ["prepare", "KIND", "PATH"]
    projectors = finished_versions(run, "ssdp")
    if not projectors and (run.recipe or {}).get("values", {}).get("seg.ssdp") != "none":
        return ["train-ssdp"]
    if projectors and projectors[-1].record["settings"].get("ssdp.restyle", True) and not styles_of(projectors[-1]):
        return ["cluster-styles"]
    return ["train-seg"]


def _without_run(arguments: list[str]) -> list[str]:
    """The run may have moved since the command was typed."""
    pairs = zip(["", *arguments], arguments, strict=False)
    return [word for before, word in pairs if "--run" not in (before, word.partition("=")[0])]
