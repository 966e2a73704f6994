"""Choosing the trained model that a command uses."""

from dataclasses import dataclass

from dpcl_cli.data.classes import Palette
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.engine.inference.predictor import Predictor
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.runs.lineage import find_version, styles_of
from dpcl_cli.runs.versions import Inputs, Version, finished_versions, named_version
from dpcl_cli.stages.choosing.projector_version import ensure_styles, newest_suitable
from dpcl_cli.stages.shared.load_versions import load_predictor
from dpcl_cli.stages.shared.plan import Plan, depth_of
from dpcl_cli.stages.train_seg import train_seg


@dataclass(frozen=True)
class TrainedModel:
    """A segmenter with the centres of its own projector, and the settings to predict with."""

    plan: Plan
    segmenter: Version
    styles: Version | None

    @property
    def classes(self) -> list[str]:
        return self.segmenter.result["classes"]

    @property
    def palette(self) -> Palette:
        return Palette(self.classes, self.segmenter.result.get("colors", {}))

    @property
    def depth(self) -> Depth:
        return depth_of(self.segmenter)

    @property
    def inputs(self) -> Inputs:
        versions = (self.segmenter.upstream("ssdp"), self.styles, self.segmenter)
        return {version.stage: version.reference for version in versions if version}

    def predictor(self) -> Predictor:
        return load_predictor(self.plan, self.segmenter, self.styles)


def find_segmenter(plan: Plan, name: str | None) -> Version | None:
    """The named segmenter, else the newest that was trained under the recipe in force, else the newest."""
    if name:
        return plan.world.on_main(lambda: find_version(plan.run, "seg", name))
    versions = finished_versions(plan.run, "seg")
    own = [v for v in versions if not plan.recipe.automatic and v.record["recipe"]["name"] == plan.recipe.name]
    return next(reversed(own or versions), None)


def choose_model(plan: Plan, seg: str | None = None, styles: str | None = None, train: bool = False) -> TrainedModel:
    """If the run has no segmenter, `train` one or refuse."""
    segmenter = find_segmenter(plan, seg)
    if segmenter is None:
        if not train:
            raise DpclError(f"The run {plan.run.path} has no finished segmenter. Train one with `dpcl train-seg`.")
        if plan.run.datasets():
            say("The run has no segmenter yet, so running train-seg first.")
        segmenter, _ = train_seg(plan)
    elif not seg and plan.recipe_is_new and (other := segmenter.record["recipe"]["name"]) != plan.recipe.name:
        say(f"{plan.recipe.name} has no segmenter yet (`dpcl run` trains one), so using {segmenter} of {other}.")
    plan = plan.following(segmenter)
    return TrainedModel(plan, segmenter, choose_styles(plan, segmenter.upstream("ssdp"), styles))


def choose_styles(plan: Plan, projector: Version | None, name: str | None) -> Version | None:
    """The named centres, else the projector's newest, with those that suit the recipe first."""
    own = styles_of(projector) if projector else []
    if name is None:
        if own and "styles.clusters" not in plan.overrides:
            return newest_suitable(plan, own) or own[-1]
        return ensure_styles(plan, projector)
    if (version := named_version(plan.run, "styles", name)) not in own:
        raise DpclError(f"{version} belongs to another projector. Leave --styles out, or see `dpcl status`.")
    return version
