"""The datasets that an evaluation scores."""

from functools import partial
from typing import NamedTuple

from dpcl_cli.data.classes import Palette
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.data.prepared.dataset import Frame, open_dataset
from dpcl_cli.data.prepared.holdout import as_trained
from dpcl_cli.engine.inference.scoring import Target
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.runs.files import hash_json
from dpcl_cli.runs.versions import Inputs
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.choosing.segmenter_version import TrainedModel
from dpcl_cli.stages.versions.producing import dataset_reference


class Selection(NamedTuple):
    target: Target
    frames: list[Frame]


def select_targets(
    context: Context, palette: Palette, depth: Depth, source: str | None, held_out: list[str] | None
) -> list[Selection]:
    """The targets of the settings, each checked to be unchanged and to fit a model with these classes."""
    settings, divided = context.settings.evaluate, source if held_out else None
    prepared = [name for name, each in context.run.datasets().items() if each["splits"].get("val") or name == divided]
    names = settings.targets or [name for name in prepared if name != source] or prepared
    if not names:
        raise DpclError(
            f"The run {context.run.path} has no dataset with a val split to score. Add one with `dpcl prepare`."
        )
    selections = {}
    for name in names:
        if name == divided:
            dataset = as_trained(open_dataset(context.run, name), held_out)
        else:
            dataset = context.sources.get(name) or open_dataset(context.run, name)
        frames = dataset.scoring_frames()[: settings.limit]
        target = Target(dataset, palette, depth, context.settings.protocol, settings.bicubic)
        selections[dataset.name] = Selection(target, frames)
        if name not in context.sources:
            context.world.on_main(partial(dataset.check_unchanged, frames))
    return list(selections.values())


def targets_of(model: TrainedModel) -> tuple[list[Selection], Inputs]:
    """The selections for a model, and all that their scores depend on besides the settings."""
    context = model.context
    if context.settings.protocol == "paper" and context.settings.predict.flip:
        say("The paper protocol takes one view of each frame, so predict.flip is left aside.")
    source = model.segmenter.record["inputs"].get("source", {}).get("dataset")
    held_out, inputs = model.segmenter.record.get("held_out"), model.inputs
    selections = select_targets(context, model.palette, model.depth, source, held_out)
    for target, _ in selections:
        dataset = target.dataset
        scoring = hash_json([dataset.hash, dataset.scored, dataset.eval_height])
        inputs[f"target:{dataset.name}"] = {**dataset_reference(dataset), "hash": scoring}
    return selections, inputs
