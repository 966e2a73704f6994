"""The model that a command uses, trained first if the run lacks it and the command allows."""

from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.settings.context import Context
from dpcl_cli.settings.precedence import for_model
from dpcl_cli.stages.choosing.ensemble_members import TrainedEnsemble, averaged, member_names
from dpcl_cli.stages.choosing.model_scale import with_tile_scale
from dpcl_cli.stages.choosing.segmenter_version import TrainedModel, find_segmenter
from dpcl_cli.stages.cluster_styles import choose_styles
from dpcl_cli.stages.source import check_targets_before_training
from dpcl_cli.stages.train_seg import train_seg


def choose_model(
    context: Context, seg: str | None = None, styles: str | None = None, train: bool = False
) -> TrainedModel:
    """If the run has no segmenter, `train` one or refuse."""
    if seg and len(member_names(seg)) > 1:
        raise DpclError(f"This command takes one segmenter, and cannot average '{seg}'. Give --seg one version.")
    segmenter = find_segmenter(context, seg)
    if segmenter is None:
        if not train:
            cure = "Train one with `dpcl run --recipe auto`, or with `dpcl train-seg`."
            raise DpclError(f"The run {context.run.path} has no finished segmenter. {cure}")
        if context.run.datasets():
            say("The run has no segmenter yet, so running train-seg first.")
        segmenter, _ = train_seg(context)
    elif not seg and context.names_recipe and (other := segmenter.record["recipe"]["name"]) != context.recipe.name:
        say(f"{context.recipe.name} has no segmenter yet (`dpcl run` trains one), so using {segmenter} of {other}.")
    context = with_tile_scale(for_model(context, segmenter), segmenter)
    return TrainedModel(context, segmenter, choose_styles(context, segmenter.upstream("ssdp"), styles, segmenter))


def choose_ensemble(
    context: Context, seg: str | None = None, styles: str | None = None, train: bool = False
) -> TrainedEnsemble:
    """As `choose_model`, but `seg` may name several segmenters, as in "v1+v2"."""
    names = member_names(seg) if seg else []
    if len(names) < 2:
        return TrainedEnsemble([choose_model(context, seg and names[0], styles, train)])
    if styles is not None:
        raise DpclError("--styles works with only one segmenter. Leave it out when you average several.")
    return averaged([choose_model(context, name) for name in names])


def model_to_score(context: Context, seg: str | None, styles: str | None) -> TrainedEnsemble:
    if not seg and find_segmenter(context, None) is None:
        check_targets_before_training(context)
    return choose_ensemble(context, seg, styles, train=True)
