"""`--recipe auto`: a recipe planned from the data, the machine and the time. `rules.py` holds the choices."""

from dataclasses import replace

from dpcl_cli.data.prepared.fingerprint import Fingerprint, take_fingerprint
from dpcl_cli.engine.weights.networks import weights_file
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.recipes import AUTO, Recipe, Values, values_of
from dpcl_cli.runs.saved_plans import SavedPlan, save_plan, saved_plans, unused_name
from dpcl_cli.settings.context import Context
from dpcl_cli.settings.plans import load_plan
from dpcl_cli.stages.auto import budget, rules
from dpcl_cli.stages.auto.draft import Draft
from dpcl_cli.stages.auto.start import choose_backbone, choose_source, first_source
from dpcl_cli.stages.source import open_source

SHAPING = ("source", "val_share", "ssdp.", "styles.", "seg.")
KEPT = (*SHAPING, "seed", "predict.", "tta.")
FOUNDING = ("source", "minutes", "seg.backbone", "seg.weights")  # no plan can be bent to another of these
CURES = ("ssdp.accumulate", "seg.accumulate")  # for a lack of memory, which must not cost an unfinished training
MAX_MINUTES = 100_000


def planned(context: Context, minutes: float | None = None, save: bool = True) -> Context:
    """Under `auto`, the run's plan for these options, made now if it has none. Any other recipe stays as it is."""
    if minutes is not None and not context.is_auto:
        raise DpclError("--minutes goes with --recipe auto. Add that, or give this recipe's length in steps.")
    if minutes is not None and not 0 < minutes <= MAX_MINUTES:
        raise DpclError(f"--minutes cannot be {minutes:g}. Give a time above 0 and up to {MAX_MINUTES:,}.")
    if not context.is_auto:
        return context
    given, plans = _given(context), context.world.on_main(lambda: saved_plans(context.run))
    current = plans.get(context.recipe.name)
    request = _request(context, given, minutes, current)
    hashes = {name: summary["hash"] for name, summary in context.run.datasets().items()}
    alike = [saved for saved in plans.values() if saved.request == request]
    if found := [saved for saved in alike if hashes.get(saved.request["source"]) == saved.source_hash]:
        return _following(context, current if current in found else found[-1], given)

    if current:
        cause = f"{request['source']} has changed" if alike else "the options are others"
        say(f"Planning anew, since {cause}. {current.name} stays as it is, and edits to it do not carry over.")
    else:
        say("Planning from the data and a few timed steps.")
    given = {key: value for key, value in request.items() if key not in ("minutes", "source")} | given
    draft, seconds = _draft(Draft(replace(context, sources={}), given), request["source"], request.get("minutes"))
    if not save:
        say(draft.as_lines())
        return context.with_recipe(Recipe("the plan", draft.values))
    name = context.world.on_main(lambda: _save(draft, request, seconds))
    say(f"The plan, which you can edit in {context.run.path / name}:\n{draft.as_lines()}")
    return replace(context, recipe_is_new=True).with_recipe(load_plan(context.run, name))


def _given(context: Context) -> Values:
    values = {key: value for key, value in values_of(context.settings).items() if key in context.overrides}
    if "seg.weights" in values and (file := weights_file(context.settings.seg)):
        values["seg.weights"] = str(file.resolve())
    return {key: value for key, value in values.items() if key.startswith(KEPT)}


def _request(context: Context, given: Values, minutes: float | None, current: SavedPlan | None) -> Values:
    """`--recipe auto` with options asks for just those. Any other command builds on the plan in force."""
    own = {key: value for key, value in given.items() if key.startswith(SHAPING) and key not in CURES}
    own |= {} if minutes is None else {"minutes": minutes}
    if current is None or (context.recipe_is_new and own):
        return own | {
            "source": own.get("source") or (current and current.request["source"]) or first_source(context.run)
        }
    if all(own[key] in (current.request.get(key), context.recipe.values.get(key)) for key in own.keys() & FOUNDING):
        return current.request
    dropped = ("seg.steps",) * (minutes is not None) + ("seg.weights",) * ("seg.backbone" in own)
    return {key: value for key, value in current.request.items() if key not in dropped} | own


def _following(context: Context, saved: SavedPlan, given: Values) -> Context:
    recipe, file = load_plan(context.run, saved.name), context.run.path / saved.name
    say(f"Following the plan {file}.")
    if saved.device != context.world.compute.device.type:
        say(f"It was made for the device {saved.device}. To plan for this one, delete it.")
    if passing := [
        key for key, value in given.items() if value not in (recipe.values.get(key), saved.request.get(key))
    ]:
        say(f"For this command only, and not written into it: {', '.join(passing)}.")
    return replace(context, recipe_is_new=True).with_recipe(recipe)


def _draft(draft: Draft, name: str, minutes: float | None) -> tuple[Draft, float]:
    world, spent = draft.base.world, budget.stopwatch()
    gpu_bytes = min(world.gather(lambda: world.compute.free_gpu_bytes))
    draft = choose_source(draft, name)
    source = open_source(draft.context, with_val=True)
    data, on_gpu = take_fingerprint(source), bool(gpu_bytes)
    draft = _shaped(choose_backbone(draft, gpu_bytes), data, on_gpu, is_hurried=False)
    draft, timing = budget.fit_batch(draft, source, gpu_bytes)
    if minutes is not None and "seg.steps" in draft.given:
        say("The steps that you gave come before --minutes.")
    if minutes is None:
        minutes = rules.default_minutes(data, timing.seconds, on_gpu)
        if "seg.steps" not in draft.given:
            say(f"Taking {minutes} minutes, which suits {data.frames:,} frames here. --minutes sets another time.")
    elif 60 * minutes < rules.MIN_STEPS * timing.seconds and not draft.given.keys() & {"seg.crop.size", "seg.steps"}:
        draft, timing = budget.fit_batch(_shaped(draft, data, on_gpu, is_hurried=True), source, gpu_bytes)
    if on_gpu and "seg.steps" not in draft.given:
        draft, timing = budget.try_compiling(draft, source, timing, minutes)
    return budget.share_out(draft, source, data, timing, minutes, spent)


def _shaped(draft: Draft, data: Fingerprint, on_gpu: bool, is_hurried: bool) -> Draft:
    """Each rule sees the earlier ones' outcomes, or what the user gave in their place."""
    draft = draft.choosing(rules.crop(data, on_gpu, is_hurried))
    draft = draft.choosing(rules.scale(data, draft.values["seg.crop.size"], on_gpu))
    height = draft.values["seg.crop.height"] or data.height
    draft = draft.choosing(rules.decoder(data, height, on_gpu))
    return draft.choosing(
        rules.balance(data, is_detailed=bool(draft.values["seg.detail_width"])),
        rules.jitter(data, height),
        rules.contrast(data, on_gpu),
        rules.projector(data),
        rules.prediction(height),
    )


def _save(draft: Draft, request: Values, seconds: float) -> str:
    context, run = draft.context, draft.base.run
    source_hash, device = run.datasets()[open_source(context).name]["hash"], context.world.compute.device.type
    with run.lock(AUTO, wait_seconds=60):
        name, held_to = unused_name(run), None if "seg.steps" in request else seconds
        save_plan(run, SavedPlan(name, request, source_hash, device, context.paced_settings, held_to), draft.as_yaml())
    return name
