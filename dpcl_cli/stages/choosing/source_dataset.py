"""The dataset that a stage trains on."""

from typing import Any

from dpcl_cli.data.prepared.dataset import Dataset, open_dataset
from dpcl_cli.data.prepared.holdout import with_val_split
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.stages.prepare import prepare
from dpcl_cli.stages.shared.plan import Plan, source_name
from dpcl_cli.stages.shared.planned_recipes import NO_PLAN


def open_source(plan: Plan, with_val: bool = False) -> Dataset:
    """The dataset to train on. A command's first call checks that its frames are as they were prepared."""
    if plan.recipe == NO_PLAN:
        raise DpclError("The run has no plan yet. Make one and train by it with `dpcl run --recipe auto`.")
    name = source_name(plan.run, plan.settings)
    if name is None:
        cure = (
            "Let `dpcl run --recipe auto` hold out a share of the first, or add one with "
            "`dpcl prepare KIND PATH --val-share 0.1`."
            if plan.run.datasets()
            else "Add one with `dpcl prepare KIND PATH`, or try `dpcl run --recipe demo`."
        )
        raise DpclError(f"The run {plan.run.path} has no dataset with a train split. {cure}")
    if name in plan.sources:
        return plan.sources[name]

    def generate_demo() -> None:
        if name not in plan.run.datasets():
            say("The run has no demo data yet, so running `prepare demo` first.")
            prepare(plan.run, "demo", None)

    if name == "demo":
        plan.world.on_main(generate_demo)
    dataset = with_val_split(open_dataset(plan.run, name), plan.settings.val_share)
    frames = dataset.training_frames() + (dataset.splits.get("val", []) if with_val else [])
    plan.world.on_main(lambda: dataset.check_unchanged(frames))
    plan.sources[name] = dataset
    return dataset


def dataset_reference(dataset: Dataset) -> dict[str, Any]:
    return {"dataset": dataset.name, "kind": dataset.kind, "hash": dataset.hash, "departures": dataset.departures}
