"""Every stage of a recipe, in order."""

from dataclasses import replace
from typing import Any

from dpcl_cli.progress import say
from dpcl_cli.settings.context import Context
from dpcl_cli.settings.precedence import for_model
from dpcl_cli.stages.choosing.ensemble_members import TrainedEnsemble
from dpcl_cli.stages.choosing.segmenter_version import TrainedModel
from dpcl_cli.stages.evaluate import evaluate
from dpcl_cli.stages.source import check_targets_before_training
from dpcl_cli.stages.train_seg import train_seg


def run_pipeline(context: Context) -> dict[str, Any]:
    """The evaluation's results, with the version of each stage behind them."""
    context = replace(context, is_exact=True)
    check_targets_before_training(context)
    segmenter, styles = train_seg(context)
    for name, score in segmenter.result.get("val_miou_by_source", {}).items():
        say(f"The validation mIoU on {name} is {score:.2f}.")
    model = TrainedModel(for_model(context, segmenter), segmenter, styles)
    results = evaluate(TrainedEnsemble([model]))
    versions = {stage: reference["version"] for stage, reference in model.inputs.items()}
    return {**results, "versions": {**versions, "eval": results["version"]}}
