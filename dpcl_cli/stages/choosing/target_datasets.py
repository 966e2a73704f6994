"""The datasets that an evaluation scores."""

from functools import partial
from statistics import median
from typing import NamedTuple

from dpcl_cli.data.classes import Palette
from dpcl_cli.data.files.bands import Bands
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.data.prepared.dataset import Dataset, Frame, open_dataset
from dpcl_cli.data.prepared.holdout import as_trained
from dpcl_cli.data.prepared.tiles import pixel_sides
from dpcl_cli.engine.inference.scoring import Target
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.runs.files import hash_json
from dpcl_cli.runs.lineage import Training, scorable_datasets, trainings_of
from dpcl_cli.runs.versions import Inputs
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.choosing.ensemble_members import TrainedEnsemble
from dpcl_cli.stages.scoring.inflation import warn_of_leaks
from dpcl_cli.stages.versions.producing import dataset_reference


class Selection(NamedTuple):
    target: Target
    frames: list[Frame]


def select_targets(
    context: Context, palette: Palette, depth: Depth, trainings: list[Training], bands: Bands = None
) -> list[Selection]:
    """The targets of the settings, each checked to be unchanged and to fit a model with these classes."""
    settings, sources = context.settings.evaluate, {source for source, _ in trainings}
    divided = {source for source, held_out in trainings if held_out is not None}
    unseen = scorable_datasets(context.run, trainings)
    names = settings.targets or [name for name in unseen if name not in sources] or unseen
    if not names and any(held_out == [] and name in context.run.datasets() for name, held_out in trainings):
        raise DpclError(
            "Every labelled image of the run is used for training, so none is left to score. "
            "Add a dataset with `dpcl prepare`, or use `dpcl train-seg`, which scores nothing."
        )
    if not names:
        raise DpclError(
            f"The run {context.run.path} has no dataset with a validation split to score. Add one with `dpcl prepare`."
        )
    selections = {}
    for name in names:
        if name in divided:
            dataset = without_trained_frames(open_dataset(context.run, name), trainings)
        else:
            dataset = context.sources.get(name) or open_dataset(context.run, name)
        dataset = dataset.with_bands(bands)
        frames = dataset.scoring_frames()[: settings.limit]
        target = Target(dataset, palette, depth, context.settings.protocol, settings.bicubic, name in sources)
        selections[dataset.name] = Selection(target, frames)
        if name not in context.sources:
            context.world.on_main(partial(dataset.check_unchanged, frames))
    return list(selections.values())


def without_trained_frames(source: Dataset, trainings: list[Training]) -> Dataset:
    """The source, with a validation split of the frames that none of the trainings used."""
    val = [frame.image for frame in source.splits.get("val", [])]
    left_out = (set(val if held_out is None else held_out) for name, held_out in trainings if name == source.name)
    if common := set.intersection(*left_out):
        return as_trained(source, sorted(common))
    raise DpclError(
        f"Every image of {source.name} was used for training, so its score would be misleading. "
        "Score another dataset with --targets."
    )


def targets_of(model: TrainedEnsemble) -> tuple[list[Selection], Inputs]:
    """The selections for a model, and all that their scores depend on besides the settings."""
    context = model.context
    if context.settings.protocol == "paper" and any(each.context.settings.predict.flip for each in model.members):
        say("The paper protocol does not mirror images, so predict.flip is ignored.")
    trainings, inputs = [each for member in model.members for each in trainings_of(member.segmenter)], model.inputs
    selections = select_targets(context, model.palette, model.depth, trainings, model.bands)
    scored = [(target.dataset, frames) for target, frames in selections]
    context.world.on_main(lambda: warn_of_leaks(context.run, scored, trainings))
    for target, frames in selections:
        dataset = target.dataset
        dataset.warn_of_drafts(frames)
        if model.members[0].context.settings.predict.scale and (sides := pixel_sides(dataset, frames)):
            model.members[0].warn_of_pixel_size(median(sides))
        scoring = hash_json([dataset.hash, dataset.scored, dataset.eval_height])
        inputs[f"target:{dataset.name}"] = {**dataset_reference(dataset), "hash": scoring}
    return selections, inputs
