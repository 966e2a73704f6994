"""Which settings a command uses.

A recipe overrules the defaults, and the command's --set and flags overrule the recipe. So the only question is which
recipe. These are the rules, in the order in which a command meets them. In a function, the first that applies wins.
"""

from dataclasses import replace
from pathlib import Path

from dpcl_cli.errors import DpclError
from dpcl_cli.recipes import AUTO, DEFAULTS, Recipe, Values, load_recipe, own_file, settings_from, values_of
from dpcl_cli.runs.plan_records import PlanRecord, first_source, plan_records, prepared_hash, remembers_auto
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import Version
from dpcl_cli.settings.context import Context
from dpcl_cli.settings.old_runs import as_begun
from dpcl_cli.settings.paper_recipes import RELEASE_DETAILS, fallback_recipe
from dpcl_cli.settings.plans import current_plan, load_plan, plan_at

START_KEY = "seg.start_from"
TRAINING_KEYS = ("source", "val_share", "per_source.", "ssdp.", "styles.", "seg.")
PLAN_KEYS = (*TRAINING_KEYS, "seed", "predict.", "tta.")  # a new plan takes in what the command gives for these
# No plan can be bent to these.
REPLANNING_KEYS = ("source", "minutes", "seg.backbone", "seg.weights", "seg.tiles", START_KEY)
MEMORY_KEYS = ("ssdp.accumulate", "seg.accumulate")  # curing a lack of memory must not cost an unfinished training
AS_TRAINED = {"predict.height": "seg.crop.height"}  # settings that a plan copies from a setting of the training


# 1. Every command starts here.


def resolve(run: Run, recipe_name: str | None = None, overrides: Values | None = None) -> Context:
    overrides, is_auto = overrides or {}, _means_auto(run, recipe_name)
    if overrides.get("predict.height"):  # a height that the command gives is meant for every image
        overrides = {"predict.aspect_ratio": None} | overrides
    if is_auto:
        recipe = current_plan(run)
    elif recipe_name:
        recipe = plan_at(run, recipe_name) or as_begun(load_recipe(recipe_name), run)
    elif run.recipe:
        recipe = Recipe.from_record(run.recipe)
    else:
        recipe = as_begun(fallback_recipe(run, settings_from(overrides)), run)
    return Context(run, recipe, overrides, settings_from(recipe.values | overrides), bool(recipe_name), is_auto)


def _means_auto(run: Run, recipe_name: str | None) -> bool:
    if not recipe_name:
        return remembers_auto(run)
    is_users_file = own_file(recipe_name) is not None and run.path.resolve() != Path.cwd()
    return recipe_name.strip().lower() == AUTO and not is_users_file


def for_start(context: Context, its: Recipe) -> Context:
    """`--from` goes on under the recipe that trained the start, unless the command names one or follows plans.

    A run that remembers another recipe then remembers this one, or later commands would pass over the new segmenter.
    """
    if context.names_recipe or context.is_auto:
        return context
    if its.is_plan:
        return replace(context, is_auto=True).with_recipe(current_plan(context.run))
    if its.name == context.recipe.name:
        return context
    return replace(context, names_recipe=not context.recipe.is_fallback).with_recipe(its)


# 2. A command that trains under `auto` requests a plan. If the run has none that matches, `stages/auto/` makes it.


def given_values(context: Context) -> Values:
    """The overrides that belong in a plan, as validation has spelled them."""
    values = values_of(context.settings)
    return {key: value for key, value in values.items() if key in context.overrides and key.startswith(PLAN_KEYS)}


def plan_request(context: Context, given: Values, minutes: float | None, current: PlanRecord | None) -> Values:
    """The source and the options to plan for. `current` is the record of the plan in force."""
    asked = {key: value for key, value in given.items() if key.startswith(TRAINING_KEYS) and key not in MEMORY_KEYS}
    if minutes is not None:
        asked["minutes"] = minutes

    # The first plan, and `--recipe auto` with options, ask for just those options.
    if current is None or (context.names_recipe and asked):
        source = asked.get("source") or (current.request["source"] if current else first_source(context.run))
        if source is None:
            cure = "Add one with `dpcl prepare folder PATH`."
            raise DpclError(f"The run {context.run.path} has no dataset to plan for. {cure}")
        return asked | {"source": source}

    # Most options vary the plan in force for one command.
    decisive = asked.keys() & REPLANNING_KEYS
    in_force = {START_KEY: DEFAULTS[START_KEY]} | context.recipe.values
    if all(asked[key] in (current.request.get(key), in_force.get(key)) for key in decisive):
        return current.request

    # The others get a new plan, with those of the earlier options that they do not supersede.
    earlier = dict(current.request)
    if "minutes" in asked:
        earlier.pop("seg.steps", None)
    if "seg.backbone" in asked:
        earlier.pop("seg.weights", None)
    if asked.keys() & {"seg.backbone", "seg.weights"}:
        earlier.pop(START_KEY, None)
    if asked.get("source", earlier["source"]) != earlier["source"]:
        earlier = {key: value for key, value in earlier.items() if not key.startswith("per_source.")}
    if asked.get(START_KEY, "none") != "none":  # which has the others in it already
        earlier = {key: value for key, value in earlier.items() if not key.startswith(("ssdp.", "styles.", "seg."))}
    return earlier | asked


def matching_plan(context: Context, request: Values, records: dict[str, PlanRecord]) -> PlanRecord | None:
    """Of the plans for this request and the source as it is now: the one in force, else the newest."""
    source_hash = prepared_hash(context.run, request["source"])
    matching = [each for each in records.values() if each.request == request and each.source_hash == source_hash]
    in_force = records.get(context.recipe.name)
    return in_force if in_force in matching else next(reversed(matching), None)


# 3. A command that needs a projector or style centres takes finished ones that suit its settings.


def suits(context: Context, version: Version) -> bool:
    record, section = version.record, f"{version.stage}."
    is_imported = "source" not in record["inputs"]
    if context.is_exact and not is_imported:
        return version.has_settings(context.differences(section, "seed"), adjusted=True)

    # It must agree with the overrides, and with the recipe unless it was made under that, whatever was added then.
    binding = set(_within(section, context.overrides))
    ours, its = _within(section, context.recipe.values), _within(section, record["recipe"]["values"])
    if ours != its and not context.recipe.is_fallback:
        binding |= {*ours, *its} - {*RELEASE_DETAILS}
    wanted = values_of(context.settings)
    return all(record["settings"].get(key, DEFAULTS[key]) == wanted[key] for key in binding)


def _within(section: str, values: Values) -> Values:
    return {key: value for key, value in values.items() if key.startswith(section)}


# 4. A command that uses a segmenter goes on under the recipe that trained it, unless it insists on its own.


def for_model(context: Context, segmenter: Version) -> Context:
    its = Recipe.from_record(segmenter.record["recipe"])
    insists = context.names_recipe or context.is_exact
    if its.is_plan and (context.recipe.is_plan or not insists):  # each plan suits only its own models
        return context.with_recipe(_as_trained(its, segmenter))
    if not context.is_auto and (insists or its.name == context.recipe.name):
        return context
    return context.with_recipe(its)


def _as_trained(plan: Recipe, segmenter: Version) -> Recipe:
    """The plan as its file is now. A copied setting follows the segmenter's training, unless the user changes it."""
    is_borrowed = "original" in segmenter.record["inputs"]  # so a plan of that name here is another
    record = None if is_borrowed else plan_records(segmenter.run).get(plan.name)
    if record:
        plan = load_plan(segmenter.run, plan.name)
    values, planned = dict(plan.values), record.seg if record else {}
    for copy, origin in AS_TRAINED.items():
        if values.get(copy) is not None and values[copy] in (planned.get(origin), values.get(origin)):
            values[copy] = segmenter.record["settings"].get(origin, DEFAULTS[origin])
    return replace(plan, values=values)
