"""What a command was asked to do: its run, its recipe and its settings."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import yaml

from dpcl_cli.config import PAPER_BACKBONES, Settings
from dpcl_cli.progress import say
from dpcl_cli.recipes import AUTO, DEFAULTS, Recipe, Values, load_recipe, settings_from, values_of
from dpcl_cli.runs.files import write_text
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import Inputs, Version, claim
from dpcl_cli.stages.shared.editions import as_begun, without_release_details
from dpcl_cli.stages.shared.planned_recipes import current_plan, means_auto, plan_at, plan_of

if TYPE_CHECKING:
    from dpcl_cli.data.files.depth import Depth
    from dpcl_cli.data.prepared.dataset import Dataset
    from dpcl_cli.engine.hardware.world import World


@dataclass(frozen=True)
class Outcome:
    """What a stage's work gives: the figures for stage.json, and the files that are its content."""

    result: dict[str, Any]
    files: tuple[str, ...]


@dataclass(frozen=True)
class Plan:
    run: Run
    recipe: Recipe
    overrides: Values
    """From --set and from flags."""
    settings: Settings
    recipe_is_new: bool = False
    """Given to this command, and so to be remembered."""
    is_auto: bool = False
    """The recipe is the run's plan, or a blank in place of it, and a command that trains may plan anew."""
    sources: dict[str, "Dataset"] = field(default_factory=dict, compare=False, repr=False)
    """Opened and checked already. The plans derived from this one share them."""

    @classmethod
    def create(cls, run: Run, recipe_name: str | None = None, overrides: Values | None = None) -> "Plan":
        overrides = overrides or {}
        is_auto = means_auto(run, recipe_name)
        if is_auto:
            recipe = current_plan(run)
        elif recipe_name:
            recipe = plan_at(run, recipe_name) or as_begun(load_recipe(recipe_name), run)
        else:
            recipe = Recipe(**run.recipe) if run.recipe else _paper_row(run, settings_from(overrides))
        return cls(run, recipe, overrides, settings_from({**recipe.values, **overrides}), bool(recipe_name), is_auto)

    def with_recipe(self, recipe: Recipe) -> "Plan":
        return replace(self, recipe=recipe).with_overrides({})

    def with_overrides(self, overrides: Values) -> "Plan":
        overrides = {**self.overrides, **overrides}
        return replace(self, overrides=overrides, settings=settings_from({**self.recipe.values, **overrides}))

    def following(self, version: Version) -> "Plan":
        """Under the recipe that `version` was made with, unless this command was given one."""
        recipe = Recipe(**version.record["recipe"])
        if AUTO in recipe.builtins and (AUTO in self.recipe.builtins or not self.recipe_is_new):
            return self.with_recipe(plan_of(version))  # each plan suits its own models
        is_same = recipe.name == self.recipe.name and not self.is_auto
        return self if is_same or (self.recipe_is_new and not self.is_auto) else self.with_recipe(recipe)

    def remember_recipe(self) -> None:
        if self.recipe_is_new:
            self.run.note("recipe", asdict(self.recipe))

    @cached_property
    def world(self) -> "World":
        from dpcl_cli.engine.hardware.world import World

        return World.join(self.settings.runtime)

    def in_world(self, world: "World") -> "Plan":
        plan = replace(self)
        vars(plan)["world"] = world
        return plan

    def differences(self, *prefixes: str, without: tuple[str, ...] = ()) -> Values:
        """The settings under these prefixes that are not at their defaults.

        They identify a version, so a later release can add a setting without outdating what is finished.
        """
        return {
            key: value
            for key, value in values_of(self.settings).items()
            if key.startswith(prefixes) and key not in without and value != DEFAULTS[key]
        }

    @property
    def paced_settings(self) -> Values:
        """Those that a plan's time was measured for."""
        return self.differences("seg.", without=("seg.accumulate", "seg.weights"))

    def produce(
        self, stage: str, identity: Values, inputs: Inputs, work: Callable[[Version], Outcome], **facts: Any
    ) -> Version:
        """The finished version with this identity and these inputs. `work` makes or resumes it if need be.

        A new version records the `facts`, and one that is resumed keeps those that it was begun with.
        """
        with ExitStack() as held:

            def begin() -> tuple[int, bool]:
                notes = {"recipe": asdict(self.recipe), "seed": self.settings.seed}
                claimed = held.enter_context(claim(self.run, stage, identity, inputs, facts, **notes))
                self.remember_recipe()
                if not claimed.finished:
                    config = yaml.safe_dump(self.settings.model_dump(mode="json"), sort_keys=False)
                    write_text(claimed.path / "config.yaml", config)
                return claimed.number, claimed.finished

            number, finished = self.world.on_main(begin)
            version = Version(self.run, stage, number)
            if finished:
                say(f"{version} is up to date.")
            else:
                outcome = work(version)
                self.world.on_main(lambda: version.finish(outcome.result, *outcome.files))
        return version


def settings_of(version: Version) -> Settings:
    """The settings that a version was made with, as far as they shape it."""
    return settings_from({key: value for key, value in version.record["settings"].items() if key in DEFAULTS})


def depth_of(version: Version) -> "Depth":
    """How the source of a projector or a segmenter had its images beyond 8 bits read."""
    return version.result.get("depth", "full")


def source_name(run: Run, settings: Settings) -> str | None:
    trainable = (name for name, summary in run.datasets().items() if summary["splits"].get("train"))
    return settings.source or next(trainable, None)


def _paper_row(run: Run, settings: Settings) -> Recipe:
    """The paper's settings for this source and backbone. Other sources get GTAV's, with the warm-up in epochs."""
    kind = run.datasets().get(source_name(run, settings) or "", {}).get("kind")
    if settings.seg.backbone not in PAPER_BACKBONES:
        return Recipe("defaults", {}, automatic=True)
    row = load_recipe(f"{'cityscapes' if kind == 'cityscapes' else 'gtav'}-{settings.seg.backbone}")
    values = {key: value for key, value in row.values.items() if key not in ("source", "evaluate.targets")}
    if kind in ("gtav", "cityscapes"):
        return as_begun(Recipe(row.name, values, row.builtins, automatic=True), run)
    del values["seg.contrast.warmup_steps"]
    return without_release_details(Recipe("defaults", values, automatic=True))
