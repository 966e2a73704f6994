"""The datasets that a stage trains on."""

from dataclasses import replace

from dpcl_cli.data.files.bands import Bands, spell
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.data.prepared.dataset import Dataset, open_dataset
from dpcl_cli.data.prepared.holdout import lacks_a_split, only_split, with_held_out, with_val_split
from dpcl_cli.data.prepared.sources import MIN_FRAMES_TO_HOLD_OUT, Sources, with_one_depth
from dpcl_cli.data.prepared.tiles import shared_limits
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say, say_once
from dpcl_cli.runs.lineage import Training, trainings_of
from dpcl_cli.runs.versions import Version
from dpcl_cli.settings.context import Context, source_names
from dpcl_cli.settings.plans import BLANK_PLAN
from dpcl_cli.stages.choosing.start_version import start_of
from dpcl_cli.stages.choosing.target_datasets import Selection, select_targets
from dpcl_cli.stages.prepare import prepare
from dpcl_cli.stages.versions.loading import bands_of, depth_of, palette_of


def open_sources(context: Context, with_val: bool = False) -> Sources:
    """A command's first call checks that their frames are as they were prepared."""
    names, start = _names(context), start_of(context)
    for key, values in context.settings.per_source:
        if values and len(values) != len(names):
            raise DpclError(
                f"per_source.{key} has {len(values)} value(s) for the source(s) {', '.join(names)}. "
                f"Give one for each, in that order, or `[]` for the default."
            )
    for name in (name for name in names if name not in context.sources):
        context.sources[name] = _opened(context, name, with_val, start, is_plain=len(names) == 1 and not start)
    bands = _bands([context.sources[name] for name in names], start)
    datasets = [context.sources[name].with_bands(bands) for name in names]
    datasets = with_one_depth(datasets, _known_depth(context, datasets, start))
    return Sources(datasets, context.settings.per_source.shares, palette_of(start) if start else None, bands)


def _bands(datasets: list[Dataset], start: Version | None) -> Bands:
    chosen = [bands for bands in (*(each.bands for each in datasets), bands_of(start) if start else None) if bands]
    if len(set(chosen)) > 1:
        say_once(f"This training has several choices of bands, and the model keeps the first: {spell(chosen[0])}.")
    return chosen[0] if chosen else None


def _known_depth(context: Context, datasets: list[Dataset], start: Version | None) -> Depth:
    if start:
        return depth_of(start)
    return next(filter(None, map(shared_limits, datasets)), "auto") if context.settings.seg.tiles else "auto"


def _names(context: Context) -> list[str]:
    if context.recipe == BLANK_PLAN:
        raise DpclError("The run has no plan yet. Create a plan and train with `dpcl run --recipe auto`.")
    if names := source_names(context.run, context.settings):
        return names
    cure = (
        "Let `dpcl run --recipe auto` split the first dataset, or add a dataset with "
        "`dpcl prepare KIND PATH --val-share 0.1`."
        if context.run.datasets()
        else "Add one with `dpcl prepare KIND PATH`, or try `dpcl run --recipe demo`."
    )
    raise DpclError(f"The run {context.run.path} has no dataset with a training split. {cure}")


def _opened(context: Context, name: str, with_val: bool, start: Version | None, is_plain: bool) -> Dataset:
    def generate_demo() -> None:
        if name not in context.run.datasets():
            say("The run has no demo data yet, so running `prepare demo` first.")
            prepare(context.run, "demo", None)

    if name == "demo":
        context.world.on_main(generate_demo)
    dataset, share = open_dataset(context.run, name), context.settings.val_share
    dataset = with_val_split(dataset, share) if is_plain else _divided(dataset, share, start)
    frames = dataset.training_frames() + (dataset.splits.get("val", []) if with_val else [])
    context.world.on_main(lambda: dataset.check_unchanged(frames))
    return dataset


def _divided(dataset: Dataset, share: float, start: Version | None) -> Dataset:
    """One that the start was trained on keeps the frames that were held out then, even if it has grown since."""
    earlier = [held for name, held in (trainings_of(start) if start else []) if name == dataset.name]
    if not lacks_a_split(dataset):  # it may have got its split after the start was trained on those frames
        left_out = [set(held) for held in earlier if held is not None]
        val = [frame for frame in dataset.splits["val"] if all(frame.image in held for held in left_out)]
        return replace(dataset, splits=dataset.splits | {"val": val})
    if earlier:
        return with_held_out(dataset, set.intersection(*(set(held or ()) for held in earlier)))
    if share and len(only_split(dataset)) >= MIN_FRAMES_TO_HOLD_OUT:
        return with_val_split(dataset, share)
    return with_held_out(dataset, set())


def trainings(context: Context, sources: Sources) -> list[Training]:
    """What a segmenter will have been trained on: these sources, and those of its start."""
    own, start = [Training(each.name, each.held_out) for each in sources.datasets], start_of(context)
    return own + [each for each in (trainings_of(start) if start else []) if each not in own]


def check_targets_before_training(context: Context) -> list[Selection]:
    sources = open_sources(context, with_val=True)
    return select_targets(context, sources.palette, sources.depth, trainings(context, sources), sources.bands)
