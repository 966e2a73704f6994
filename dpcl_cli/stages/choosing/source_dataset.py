"""The datasets that stages read."""

from typing import Any

from dpcl_cli.data.dataset import Dataset, open_dataset
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.stages.plan import Plan, source_name
from dpcl_cli.stages.prepare import prepare


def open_source(plan: Plan) -> Dataset:
    """The dataset to train on, checked to be as it was prepared."""
    name = source_name(plan.run, plan.settings)
    if name is None:
        raise DpclError(
            f"The run {plan.run.path} has no dataset with a train split. Add one with `dpcl prepare KIND PATH`, "
            "or try `dpcl run --recipe demo`."
        )

    def generate_demo() -> None:
        if name not in plan.run.datasets():
            say("The run has no demo data yet, so running `prepare demo` first.")
            prepare(plan.run, "demo", None)

    if name == "demo":
        plan.world.on_main(generate_demo)
    dataset = open_dataset(plan.run, name)
    plan.world.on_main(lambda: dataset.check_unchanged(dataset.training_frames()))
    return dataset


def dataset_reference(dataset: Dataset) -> dict[str, Any]:
    return {"dataset": dataset.name, "kind": dataset.kind, "hash": dataset.hash, "departures": dataset.departures}
