"""The recipes that `--recipe auto` has written into a run, and what each was planned for."""

from dataclasses import asdict, dataclass
from itertools import count
from typing import Any

from dpcl_cli.runs.files import write_text
from dpcl_cli.runs.run import Run


@dataclass(frozen=True)
class SavedPlan:
    name: str
    """Of its file in the run, and so of the recipe."""
    request: dict[str, Any]
    """The source, and the options that shaped it."""
    source_hash: str
    device: str
    seg: dict[str, Any]
    """The segmenter's settings as they were planned. Only these are held to `seg_seconds`."""
    seg_seconds: float | None


def saved_plans(run: Run) -> dict[str, SavedPlan]:
    """By name, oldest first. Deleting a plan's file withdraws it."""
    return {each["name"]: SavedPlan(**each) for each in run.noted("plans", []) if (run.path / each["name"]).is_file()}


def unused_name(run: Run) -> str:
    """Versions name their recipe, so a deleted plan's name is not given again."""
    taken = {record["name"] for record in run.noted("plans", [])}
    names = ("auto.yaml" if number == 1 else f"auto-{number}.yaml" for number in count(1))
    return next(name for name in names if name not in taken and not (run.path / name).exists())


def save_plan(run: Run, plan: SavedPlan, text: str) -> None:
    write_text(run.path / plan.name, text)
    run.note("plans", [*run.noted("plans", []), asdict(plan)])


def remembers_auto(run: Run) -> bool:
    return "auto" in (run.recipe or {}).get("builtins", ())
