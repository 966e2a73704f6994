"""A run's saved plans as recipes. They count as extending `auto`, which tells them from other files of their name."""

from dataclasses import replace
from pathlib import Path

from dpcl_cli.recipes import AUTO, Recipe, load_recipe, own_file
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.saved_plans import remembers_auto, saved_plans
from dpcl_cli.runs.versions import Version

NO_PLAN = Recipe(AUTO, {}, [AUTO])


def means_auto(run: Run, name: str | None) -> bool:
    if not name:
        return remembers_auto(run)
    return name.strip().lower() == AUTO and (own_file(name) is None or run.path.resolve() == Path.cwd())


def load_plan(run: Run, name: str) -> Recipe:
    """From its file, so that an edit counts at once."""
    recipe = load_recipe(name, run.path)
    return replace(recipe, builtins=[*recipe.builtins, AUTO])


def current_plan(run: Run) -> Recipe:
    names, remembered = [*saved_plans(run)], (run.recipe or {}).get("name", "")
    return load_plan(run, remembered if remembered in names else names[-1]) if names else NO_PLAN


def plan_at(run: Run, path: str) -> Recipe | None:
    file = own_file(path)
    is_own = file and file.resolve().parent == run.path.resolve() and file.name in saved_plans(run)
    return load_plan(run, file.name) if file and is_own else None


def plan_of(version: Version) -> Recipe:
    """The plan that it was trained under, as it is now. Unless it was set apart, the height is the version's own."""
    recipe, heights = Recipe(**version.record["recipe"]), []
    if "original" not in version.record["inputs"] and (saved := saved_plans(version.run).get(recipe.name)):
        recipe, heights = load_plan(version.run, recipe.name), [saved.seg.get("seg.crop.height")]
    if (height := recipe.values.get("predict.height")) and height in (*heights, recipe.values.get("seg.crop.height")):
        own = {"predict.height": version.record["settings"].get("seg.crop.height")}
        return replace(recipe, values=recipe.values | own)
    return recipe
