"""The dataset that a stage trains on."""

from dpcl_cli.data.prepared.dataset import Dataset, open_dataset
from dpcl_cli.data.prepared.holdout import with_val_split
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.settings.context import Context, source_name
from dpcl_cli.settings.plans import BLANK_PLAN
from dpcl_cli.stages.choosing.target_datasets import Selection, select_targets
from dpcl_cli.stages.prepare import prepare


def open_source(context: Context, with_val: bool = False) -> Dataset:
    """The dataset to train on. A command's first call checks that its frames are as they were prepared."""
    if context.recipe == BLANK_PLAN:
        raise DpclError("The run has no plan yet. Make one and train by it with `dpcl run --recipe auto`.")
    name = source_name(context.run, context.settings)
    if name is None:
        cure = (
            "Let `dpcl run --recipe auto` hold out a share of the first, or add one with "
            "`dpcl prepare KIND PATH --val-share 0.1`."
            if context.run.datasets()
            else "Add one with `dpcl prepare KIND PATH`, or try `dpcl run --recipe demo`."
        )
        raise DpclError(f"The run {context.run.path} has no dataset with a train split. {cure}")
    if name in context.sources:
        return context.sources[name]

    def generate_demo() -> None:
        if name not in context.run.datasets():
            say("The run has no demo data yet, so running `prepare demo` first.")
            prepare(context.run, "demo", None)

    if name == "demo":
        context.world.on_main(generate_demo)
    dataset = with_val_split(open_dataset(context.run, name), context.settings.val_share)
    frames = dataset.training_frames() + (dataset.splits.get("val", []) if with_val else [])
    context.world.on_main(lambda: dataset.check_unchanged(frames))
    context.sources[name] = dataset
    return dataset


def check_targets_before_training(context: Context) -> list[Selection]:
    source = open_source(context, with_val=True)
    return select_targets(context, source.palette, source.depth, [(source.name, source.held_out)])
