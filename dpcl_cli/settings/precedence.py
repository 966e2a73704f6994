"""Which recipe a command works under."""

from dpcl_cli.config import PAPER_BACKBONES, Settings
from dpcl_cli.recipes import Recipe, Values, load_recipe, settings_from
from dpcl_cli.runs.run import Run
from dpcl_cli.settings.context import Context, source_name
from dpcl_cli.settings.old_runs import as_begun, without_release_details
from dpcl_cli.settings.plans import current_plan, means_auto, plan_at


def resolve(run: Run, recipe_name: str | None = None, overrides: Values | None = None) -> Context:
    overrides = overrides or {}
    is_auto = means_auto(run, recipe_name)
    if is_auto:
        recipe = current_plan(run)
    elif recipe_name:
        recipe = plan_at(run, recipe_name) or as_begun(load_recipe(recipe_name), run)
    else:
        recipe = Recipe(**run.recipe) if run.recipe else _paper_row(run, settings_from(overrides))
    return Context(run, recipe, overrides, settings_from({**recipe.values, **overrides}), bool(recipe_name), is_auto)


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
