"""`--recipe auto`: a recipe planned from the data, the machine and the time. `rules.py` holds the choices."""

from dataclasses import replace
from pathlib import Path

from dpcl_cli.data.prepared.fingerprint import Fingerprint, take_fingerprint
from dpcl_cli.engine.weights.networks import weights_file
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.recipes import AUTO, Recipe, Values, load_recipe, values_of
from dpcl_cli.runs.saved_plans import SavedPlan, save_plan, saved_plans, unused_name
from dpcl_cli.stages.auto import budget, rules
from dpcl_cli.stages.auto.draft import Draft
from dpcl_cli.stages.auto.start import choose_backbone, choose_source
from dpcl_cli.stages.choosing.source_dataset import open_source
from dpcl_cli.stages.shared.plan import Plan

SHAPING = ("source", "val_share", "ssdp.", "styles.", "seg.")
MAX_MINUTES = 100_000
KEPT = (*SHAPING, "predict.", "tta.")
CURES = ("ssdp.accumulate", "seg.accumulate")  # for a lack of memory, which must not cost an unfinished training


def planned(plan: Plan, minutes: float | None = None, save: bool = True) -> Plan:
    """Under `auto`, the run's plan for these options, made now if it has none. Any other recipe stays as it is."""
    if not plan.is_auto:
        if minutes is not None:
            raise DpclError("--minutes goes with --recipe auto. Add that, or give this recipe's length in steps.")
        return plan
    if minutes is not None and not 0 < minutes <= MAX_MINUTES:
        raise DpclError(f"--minutes cannot be {minutes:g}. Give a time above 0 and up to {MAX_MINUTES:,}.")
    given = _given(plan)
    request = {key: value for key, value in given.items() if key.startswith(SHAPING) and key not in CURES}
    request |= {} if minutes is None else {"minutes": minutes}
    if name := plan.world.on_main(lambda: _earlier(plan, request)):
        say(f"Following the plan {plan.run.path / name}.")
    else:
        say("Planning from the data and a few timed steps.")
        draft, seconds = _draft(Draft(replace(plan, sources={}), given), minutes)
        if not save:
            say(draft.as_lines())
            return plan.with_recipe(Recipe("the plan", draft.values))
        name = plan.world.on_main(lambda: _save(draft, request, seconds))
        say(f"The plan, which you can edit in {plan.run.path / name}:\n{draft.as_lines()}")
    return replace(plan, recipe_is_new=True).with_recipe(load_recipe(name, plan.run.path))


def _given(plan: Plan) -> Values:
    values = {key: value for key, value in values_of(plan.settings).items() if key in plan.overrides}
    if "seg.weights" in values and (file := weights_file(plan.settings.seg)):
        values["seg.weights"] = str(Path(file).resolve())
    return {key: value for key, value in values.items() if key.startswith(KEPT)}


def _earlier(plan: Plan, request: Values) -> str | None:
    """A plan that agrees with all that is asked now, for data as it is now. One that was asked just so comes first."""
    hashes = {name: summary["hash"] for name, summary in plan.run.datasets().items()}

    def suits(saved: SavedPlan) -> bool:
        values = load_recipe(saved.name, plan.run.path).values | saved.request
        is_current = hashes.get(values.get("source", "")) == saved.source_hash or values.get("source") != saved.source
        return is_current and all(values.get(key) == value for key, value in request.items())

    suitable = [saved for saved in saved_plans(plan.run) if suits(saved)]
    suitable.sort(key=lambda saved: (bool(request) and saved.request == request, saved.name == plan.recipe.name))
    return suitable[-1].name if suitable else None


def _draft(draft: Draft, minutes: float | None) -> tuple[Draft, float]:
    world, spent = draft.base.world, budget.stopwatch()
    gpu_bytes = min(world.gather(lambda: world.compute.free_gpu_bytes))
    draft = choose_source(draft)
    source = open_source(draft.plan, with_val=True)
    data, on_gpu = take_fingerprint(source), bool(gpu_bytes)
    draft = _shaped(choose_backbone(draft, gpu_bytes), data, on_gpu, is_hurried=False)
    draft, timing = budget.fit_batch(draft, source, gpu_bytes)
    if minutes is None:
        minutes = rules.default_minutes(data, timing.seconds, on_gpu)
        if "seg.steps" not in draft.given:
            say(f"Taking {minutes} minutes, which suits {data.frames:,} frames here. --minutes sets another time.")
    elif 60 * minutes < rules.MIN_STEPS * timing.seconds and not draft.given.keys() & {"seg.crop.size", "seg.steps"}:
        draft, timing = budget.fit_batch(_shaped(draft, data, on_gpu, is_hurried=True), source, gpu_bytes)
    if "seg.steps" not in draft.given:
        draft, timing = budget.try_compiling(draft, source, timing, minutes)
    return budget.share_out(draft, source, data, timing, minutes, spent)


def _shaped(draft: Draft, data: Fingerprint, on_gpu: bool, is_hurried: bool) -> Draft:
    """Each rule sees the earlier ones' outcomes, or what the user gave in their place."""
    draft = draft.choosing(rules.crop(data, on_gpu, is_hurried))
    draft = draft.choosing(rules.scale(data, draft.values["seg.crop.size"], on_gpu))
    height = draft.values["seg.crop.height"] or data.height
    return draft.choosing(
        rules.prediction(data, height),
        rules.decoder(data, height, on_gpu),
        rules.balance(data, height),
        rules.jitter(data, height),
        rules.contrast(data, on_gpu),
        rules.projector(),
    )


def _save(draft: Draft, request: Values, seconds: float) -> str:
    plan, run = draft.plan, draft.base.run
    source = open_source(plan).name
    with run.lock(AUTO, wait_seconds=60):
        name, held_to = unused_name(run), None if "seg.steps" in request else seconds
        saved = SavedPlan(name, request, source, run.datasets()[source]["hash"], plan.paced_settings, held_to)
        save_plan(run, saved, draft.as_yaml())
    return name
