"""What a run records of its plans: the recipes that `--recipe auto` has written into it."""

from dataclasses import asdict, dataclass
from itertools import count
from typing import Any

from dpcl_cli.runs.files import write_text
from dpcl_cli.runs.run import Run


@dataclass(frozen=True)
class PlanRecord:
    """What a plan was made for. The field names are stored in run.json."""

    name: str
    """Of its file in the run, and so of the recipe."""
    request: dict[str, Any]
    """The source, and the options that shaped it."""
    source_hash: str
    device: str
    seg: dict[str, Any]
    """The segmenter's settings as they were planned. Only these are held to `seg_seconds`."""
    seg_seconds: float | None


def plan_records(run: Run) -> dict[str, PlanRecord]:
    """By name, oldest first. Deleting a plan's file withdraws it."""
    return {each["name"]: PlanRecord(**each) for each in run.noted("plans", []) if (run.path / each["name"]).is_file()}


def unused_name(run: Run) -> str:
    """Versions name their recipe, so a deleted plan's name is not given again."""
    taken = {record["name"] for record in run.noted("plans", [])}
    names = ("auto.yaml" if number == 1 else f"auto-{number}.yaml" for number in count(1))
    return next(name for name in names if name not in taken and not (run.path / name).exists())


def save_plan(run: Run, record: PlanRecord, text: str) -> None:
    write_text(run.path / record.name, text)
    run.note("plans", [*run.noted("plans", []), asdict(record)])


def prepared_hash(run: Run, source: str) -> str:
    """Of one dataset, or of several with commas between them."""
    datasets = run.datasets()
    return ",".join(datasets.get(name, {}).get("hash", "") for name in source.split(","))


def first_source(run: Run) -> str | None:
    """What a first plan is made for. A dataset without a train split will do, since the plan can divide it."""
    return next(iter(run.trainable_datasets() or run.datasets()), None)


def remembers_auto(run: Run) -> bool:
    return "auto" in (run.recipe or {}).get("builtins", ())
