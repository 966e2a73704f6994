"""The datasets that an evaluation scores."""

from functools import partial
from typing import NamedTuple

from dpcl_cli.data.classes import Palette
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.data.prepared.dataset import Dataset, Frame, open_dataset
from dpcl_cli.data.prepared.holdout import as_trained
from dpcl_cli.engine.inference.scoring import Target
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.runs.files import hash_json
from dpcl_cli.runs.versions import Inputs
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.choosing.ensemble_members import TrainedEnsemble
from dpcl_cli.stages.versions.producing import dataset_reference

Training = tuple[str | None, list[str] | None]  # a segmenter's source, and the frames that it held out, if it did


class Selection(NamedTuple):
    target: Target
    frames: list[Frame]


def select_targets(context: Context, palette: Palette, depth: Depth, trainings: list[Training]) -> list[Selection]:
    """The targets of the settings, each checked to be unchanged and to fit a model with these classes."""
    settings, sources = context.settings.evaluate, {source for source, _ in trainings}
    divided = {source for source, held_out in trainings if held_out}
    prepared = [name for name, each in context.run.datasets().items() if each["splits"].get("val") or name in divided]
    names = settings.targets or [name for name in prepared if name not in sources] or prepared
    if not names:
        raise DpclError(
            f"The run {context.run.path} has no dataset with a val split to score. Add one with `dpcl prepare`."
        )
    selections = {}
    for name in names:
        if name in divided:
            dataset = _unseen(open_dataset(context.run, name), [held for source, held in trainings if source == name])
        else:
            dataset = context.sources.get(name) or open_dataset(context.run, name)
        frames = dataset.scoring_frames()[: settings.limit]
        target = Target(dataset, palette, depth, context.settings.protocol, settings.bicubic)
        selections[dataset.name] = Selection(target, frames)
        if name not in context.sources:
            context.world.on_main(partial(dataset.check_unchanged, frames))
    return list(selections.values())


def _unseen(source: Dataset, held_outs: list[list[str] | None]) -> Dataset:
    """Its val split is what all these trainings left out. One that held nothing out left out the prepared val split."""
    val = [frame.image for frame in source.splits.get("val", [])]
    if common := set.intersection(*(set(held_out or val) for held_out in held_outs)):
        return as_trained(source, sorted(common))
    raise DpclError(
        f"Every frame of {source.name} was trained on by one of these segmenters. Score another dataset with --targets."
    )


def targets_of(model: TrainedEnsemble) -> tuple[list[Selection], Inputs]:
    """The selections for a model, and all that their scores depend on besides the settings."""
    context = model.context
    if context.settings.protocol == "paper" and any(each.context.settings.predict.flip for each in model.members):
        say("The paper protocol takes one view of each frame, so predict.flip is left aside.")
    records, inputs = [member.segmenter.record for member in model.members], model.inputs
    trainings = [(record["inputs"].get("source", {}).get("dataset"), record.get("held_out")) for record in records]
    selections = select_targets(context, model.palette, model.depth, trainings)
    for target, _ in selections:
        dataset = target.dataset
        scoring = hash_json([dataset.hash, dataset.scored, dataset.eval_height])
        inputs[f"target:{dataset.name}"] = {**dataset_reference(dataset), "hash": scoring}
    return selections, inputs
