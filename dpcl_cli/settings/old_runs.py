"""What only the runs of earlier releases need."""

from dataclasses import replace

from dpcl_cli.progress import say_once
from dpcl_cli.recipes import Recipe
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import all_versions
from dpcl_cli.settings.paper_recipes import BASE, without_release_details


def as_begun(recipe: Recipe, run: Run) -> Recipe:
    """A run that began before the paper's recipes had the release's details goes on without, and so loses no work."""
    records = (version.record for stage in ("ssdp", "seg") for version in all_versions(run, stage))
    trained_here = [each for each in records if "source" in each["inputs"] and "original" not in each["inputs"]]
    earlier = [each["recipe"] for each in trained_here if BASE in each["recipe"]["builtins"]]
    if BASE not in recipe.builtins or not earlier or "ssdp.bicubic" in earlier[0]["values"]:
        return recipe
    say_once("This run keeps using an older version of the paper's recipes. For the current version, start a new run.")
    stated = {key for each in earlier if each["name"] == recipe.name for key in each["values"]}
    kept = {key: value for key, value in recipe.values.items() if key in stated}
    return replace(recipe, values=without_release_details(recipe).values | kept)
