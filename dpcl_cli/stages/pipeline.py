"""Every stage of a recipe, in order."""

from typing import Any

from dpcl_cli.recipes import AUTO
from dpcl_cli.stages.choosing.segmenter_version import TrainedModel
from dpcl_cli.stages.choosing.target_datasets import check_targets_before_training
from dpcl_cli.stages.evaluate import evaluate
from dpcl_cli.stages.shared.plan import Plan
from dpcl_cli.stages.train_seg import train_seg


def run_pipeline(plan: Plan) -> dict[str, Any]:
    """The evaluation's results, with the version of each stage behind them."""
    check_targets_before_training(plan)
    segmenter, styles = train_seg(plan, exact=True)
    model = TrainedModel(plan.following(segmenter) if AUTO in plan.recipe.builtins else plan, segmenter, styles)
    results = evaluate(model)
    versions = {stage: reference["version"] for stage, reference in model.inputs.items()}
    return {**results, "versions": {**versions, "eval": results["version"]}}
