"""A plan is a recipe that `auto` wrote into a run. It counts as extending `auto`, unlike other files of its name."""

from dataclasses import replace

from dpcl_cli.recipes import AUTO, Recipe, Values, load_recipe, own_file
from dpcl_cli.runs.plan_records import plan_records
from dpcl_cli.runs.run import Run
from dpcl_cli.settings.context import Context

BLANK_PLAN = Recipe(AUTO, {}, [AUTO])  # stands in until the run has one


def load_plan(run: Run, name: str) -> Recipe:
    """From its file, so that an edit counts at once."""
    recipe = load_recipe(name, run.path)
    return replace(recipe, builtins=[*recipe.builtins, AUTO])


def current_plan(run: Run) -> Recipe:
    """The one that the run remembers, else the newest."""
    names, remembered = [*plan_records(run)], (run.recipe or {}).get("name", "")
    return load_plan(run, remembered if remembered in names else names[-1]) if names else BLANK_PLAN


def plan_at(run: Run, path: str) -> Recipe | None:
    file = own_file(path)
    if file and file.resolve().parent == run.path.resolve() and file.name in plan_records(run):
        return load_plan(run, file.name)
    return None


def under_plan(context: Context, name: str) -> Context:
    return replace(context, names_recipe=True).with_recipe(load_plan(context.run, name))


def timed_settings(context: Context) -> Values:
    """Those that a plan's time was measured for."""
    return context.differences("seg.", without=("seg.accumulate", "seg.weights"))


def budget_seconds(context: Context) -> float | None:
    """The segmenter's time. A plan that was edited has none, and takes the steps that it states, as any recipe does."""
    record = plan_records(context.run).get(context.recipe.name) if context.recipe.is_plan else None
    return record.seg_seconds if record and record.seg == timed_settings(context) else None
