"""The dataset that a stage trains on."""

from typing import Any

from dpcl_cli.data.prepared.dataset import Dataset, open_dataset
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.stages.prepare import prepare
from dpcl_cli.stages.shared.plan import Plan, source_name


def open_source(plan: Plan, with_val: bool = False) -> Dataset:
    """The dataset to train on. A command's first call checks that its frames are as they were prepared."""
    name = source_name(plan.run, plan.settings)
    if name is None:
        raise DpclError(
            f"The run {plan.run.path} has no dataset with a train split. Add one with `dpcl prepare KIND PATH`, "
            "or try `dpcl run --recipe demo`."
        )
    if name in plan.sources:
        return plan.sources[name]

    def generate_demo() -> None:
        if name not in plan.run.datasets():
            say("The run has no demo data yet, so running `prepare demo` first.")
            prepare(plan.run, "demo", None)

    if name == "demo":
        plan.world.on_main(generate_demo)
    dataset = open_dataset(plan.run, name)
    frames = dataset.training_frames() + (dataset.splits.get("val", []) if with_val else [])
    plan.world.on_main(lambda: dataset.check_unchanged(frames))
    plan.sources[name] = dataset
    return dataset


def dataset_reference(dataset: Dataset) -> dict[str, Any]:
    return {"dataset": dataset.name, "kind": dataset.kind, "hash": dataset.hash, "departures": dataset.departures}
