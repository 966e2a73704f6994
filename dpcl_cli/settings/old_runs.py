"""A run keeps the paper's recipes as they were when it began to train, so that its work is not started afresh."""

from dataclasses import replace

from dpcl_cli.progress import say_once
from dpcl_cli.recipes import Recipe, load_recipe
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import all_versions

BASE = "gtav-resnet50"  # which all of them extend
RELEASE_DETAILS = ("ssdp.bicubic", "seg.whole_tiles", "seg.crop.centred", "evaluate.bicubic", "ssdp.steps")


def without_release_details(recipe: Recipe) -> Recipe:
    """A value that the recipe does not merely inherit stays."""
    inherited = load_recipe(recipe.builtins[0] if recipe.builtins else BASE).values
    dropped = [key for key in RELEASE_DETAILS if recipe.values.get(key) == inherited.get(key)]
    return replace(recipe, values={key: value for key, value in recipe.values.items() if key not in dropped})


def as_begun(recipe: Recipe, run: Run) -> Recipe:
    records = (version.record for stage in ("ssdp", "seg") for version in all_versions(run, stage))
    trained = [
        record["recipe"] for record in records if "source" in record["inputs"] and "original" not in record["inputs"]
    ]
    earlier = [each for each in trained if BASE in each["builtins"]]
    if BASE not in recipe.builtins or not earlier or RELEASE_DETAILS[0] in earlier[0]["values"]:
        return recipe
    say_once("This run keeps the paper's recipes as it began with them. For their current settings, start another.")
    stated = {key for each in earlier if each["name"] == recipe.name for key in each["values"]}
    kept = {key: value for key, value in recipe.values.items() if key in stated}
    return replace(recipe, values=without_release_details(recipe).values | kept)
