"""The paper's recipes as the fallback of a run that was given none."""

from dataclasses import replace

from dpcl_cli.config import PAPER_BACKBONES, Settings
from dpcl_cli.recipes import Recipe, load_recipe
from dpcl_cli.runs.run import Run
from dpcl_cli.settings.context import source_names

BASE = "gtav-resnet50"  # which all of them extend
# What they take over from the authors' code, and the defaults do not.
RELEASE_DETAILS = ("ssdp.bicubic", "seg.whole_tiles", "seg.crop.centred", "evaluate.bicubic", "ssdp.steps")


def fallback_recipe(run: Run, settings: Settings) -> Recipe:
    """The paper's settings for this source and backbone. Other sources get GTAV's, with the warm-up in epochs."""
    kind = run.datasets().get(next(iter(source_names(run, settings)), ""), {}).get("kind")
    if settings.seg.backbone not in PAPER_BACKBONES:
        return Recipe("defaults", {}, is_fallback=True)
    row = load_recipe(f"{'cityscapes' if kind == 'cityscapes' else 'gtav'}-{settings.seg.backbone}")
    values = {key: value for key, value in row.values.items() if key not in ("source", "evaluate.targets")}
    if kind in ("gtav", "cityscapes"):
        return Recipe(row.name, values, row.builtins, is_fallback=True)
    del values["seg.contrast.warmup_steps"]
    return without_release_details(Recipe("defaults", values, is_fallback=True))


def without_release_details(recipe: Recipe) -> Recipe:
    """A value that the recipe does not merely inherit stays."""
    inherited = load_recipe(recipe.builtins[0] if recipe.builtins else BASE).values
    dropped = [key for key in RELEASE_DETAILS if recipe.values.get(key) == inherited.get(key)]
    return replace(recipe, values={key: value for key, value in recipe.values.items() if key not in dropped})
