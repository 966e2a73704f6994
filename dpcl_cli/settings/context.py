"""What a command works with: its run, its recipe and its settings."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from dpcl_cli.config import Settings
from dpcl_cli.recipes import DEFAULTS, Recipe, Values, settings_from, values_of
from dpcl_cli.runs.run import Run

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
    """The recipe's, with the overrides on top."""
    names_recipe: bool = False
    """The command chose its recipe, which the run will therefore remember."""
    is_auto: bool = False
    """The command follows the run's plans, and makes one if it trains and none fits."""
    is_exact: bool = False
    """The command carries out its recipe to the letter, and takes no version that merely agrees with it."""
    sources: dict[str, "Dataset"] = field(default_factory=dict, compare=False, repr=False)
    """Opened and checked already. The contexts derived from this one share them."""
    trunks: dict[tuple[object, ...], Any] = field(default_factory=dict, compare=False, repr=False)
    """Likewise the backbone that was last loaded, for `stages/training/trunks.py`."""

    def with_recipe(self, recipe: Recipe) -> "Context":
        return replace(self, recipe=recipe, settings=settings_from(recipe.values | self.overrides))

    def with_overrides(self, overrides: Values) -> "Context":
        return replace(self, overrides=self.overrides | overrides).with_recipe(self.recipe)

    def remember_recipe(self) -> None:
        if self.names_recipe:
            self.run.note("recipe", self.recipe.as_record())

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


def source_names(run: Run, settings: Settings) -> list[str]:
    return settings.source.split(",") if settings.source else run.trainable_datasets()[:1]
