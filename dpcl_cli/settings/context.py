"""What a command was asked to do: its run, its recipe and its settings."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

from dpcl_cli.config import Settings
from dpcl_cli.recipes import AUTO, DEFAULTS, Recipe, Values, settings_from, values_of
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import Version
from dpcl_cli.settings.plans import plan_of

if TYPE_CHECKING:
    from dpcl_cli.data.prepared.dataset import Dataset
    from dpcl_cli.engine.hardware.world import World


@dataclass(frozen=True)
class Context:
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

    def with_recipe(self, recipe: Recipe) -> "Context":
        return replace(self, recipe=recipe).with_overrides({})

    def with_overrides(self, overrides: Values) -> "Context":
        overrides = {**self.overrides, **overrides}
        return replace(self, overrides=overrides, settings=settings_from({**self.recipe.values, **overrides}))

    def following(self, version: Version) -> "Context":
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

    def in_world(self, world: "World") -> "Context":
        context = replace(self)
        vars(context)["world"] = world
        return context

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


def source_name(run: Run, settings: Settings) -> str | None:
    trainable = (name for name, summary in run.datasets().items() if summary["splits"].get("train"))
    return settings.source or next(trainable, None)
