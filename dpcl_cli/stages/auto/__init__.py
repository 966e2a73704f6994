"""`--recipe auto`: a recipe planned from the data, the machine and the time. `rules.py` holds the choices."""

from dataclasses import replace
from statistics import fmean

from dpcl_cli.config import Geometric
from dpcl_cli.data.prepared.dataset import Dataset
from dpcl_cli.data.prepared.fingerprint import Fingerprint, take_fingerprint
from dpcl_cli.data.prepared.sides import why_sides_matter
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.data.prepared.tiles import states_pixel_size
from dpcl_cli.data.sampling.reduced_frames import reduction
from dpcl_cli.engine.weights.networks import weights_file
from dpcl_cli.errors import DpclError
from dpcl_cli.models.layers import has_attention
from dpcl_cli.models.trunks import Trunk
from dpcl_cli.progress import say
from dpcl_cli.recipes import AUTO, Recipe, Values
from dpcl_cli.runs.plan_records import PlanRecord, plan_records, prepared_hash, save_plan, unused_name
from dpcl_cli.settings.context import Context
from dpcl_cli.settings.plans import timed_settings, under_plan
from dpcl_cli.settings.precedence import given_values, matching_plan, plan_request
from dpcl_cli.stages.auto import budget, light_rules, rules, source_rules
from dpcl_cli.stages.auto.draft import Draft
from dpcl_cli.stages.auto.start import choose_backbone, choose_validation, is_pretrained
from dpcl_cli.stages.choosing.start_version import start_of, with_start_chosen, with_start_network
from dpcl_cli.stages.source import open_sources
from dpcl_cli.stages.training.trunks import shared_trunk

MAX_MINUTES = 100_000


def planned(context: Context, minutes: float | None = None, save: bool = True) -> Context:
    """Under `auto`, the run's plan for these options, made now if it has none. Any other recipe stays as it is."""
    context = with_start_chosen(context)
    if minutes is not None and not context.is_auto:
        raise DpclError("--minutes works only with --recipe auto. Add that option, or set the length with --steps.")
    if minutes is not None and not 0 < minutes <= MAX_MINUTES:
        raise DpclError(f"--minutes cannot be {minutes:g}. Give a time above 0 and up to {MAX_MINUTES:,}.")
    if not context.is_auto:
        return with_start_network(context)

    given = given_values(context)
    if "seg.weights" in given and (file := weights_file(context.settings.seg)):
        given["seg.weights"] = str(file.resolve())
    records = context.world.on_main(lambda: plan_records(context.run))
    current = records.get(context.recipe.name)
    request = plan_request(context, given, minutes, current)
    if record := matching_plan(context, request, records):
        return _follow(under_plan(context, record.name), record, given)

    if current:
        is_repeated = any(each.request == request for each in records.values())
        cause = f"{request['source']} has changed" if is_repeated else "the options changed"
        say(f"Planning again, because {cause}. {current.name} is kept, but the new plan ignores your edits to it.")
    else:
        say("Planning from the data and a few timed steps.")
    given = {key: value for key, value in request.items() if key not in ("minutes", "source")} | given
    draft, seconds = _draft(Draft(replace(context, sources={}), given), request["source"], request.get("minutes"))
    if not save:
        say(draft.as_lines())
        return context.with_recipe(Recipe("the plan", draft.values))
    name = context.world.on_main(lambda: _save(draft, request, seconds))
    say(f"The plan, which you can edit in {context.run.path / name}:\n{draft.as_lines()}")
    return under_plan(context, name)


def _follow(context: Context, record: PlanRecord, given: Values) -> Context:
    say(f"Following the plan {context.run.path / record.name}.")
    if record.device != context.world.compute.device.type:
        say(f"The plan was made for the device {record.device}. To plan for the current device, delete the plan.")
    written = context.recipe.values
    if passing := [key for key, value in given.items() if value not in (written.get(key), record.request.get(key))]:
        say(f"These settings apply to this command only, and are not saved in the plan: {', '.join(passing)}.")
    settings = context.settings.seg
    may_conflict = passing and settings.cached_views and "seg.cached_views" not in given
    if may_conflict and not light_rules.can_cache(settings, shared_trunk(context).strides[-1]):
        say("Features cannot be cached with these settings, so each step is slower than planned.")
        return context.with_overrides({"seg.cached_views": 0})
    return context


def _draft(draft: Draft, name: str, minutes: float | None) -> tuple[Draft, float]:
    world, spent = draft.base.world, budget.stopwatch()
    gpu_bytes = min(world.gather(lambda: world.compute.free_gpu_bytes))
    if start := start_of(draft.context):
        draft = draft.choosing(source_rules.network(draft.base, start))
    draft = choose_validation(draft, name)
    sources = open_sources(draft.context, with_val=True)
    if not start and not draft.given.get("predict.height") and any(map(states_pixel_size, sources.datasets)):
        draft = draft.choosing(rules.tiles())
        sources = open_sources(draft.context, with_val=True)  # tiles may share a stretch
    if start and draft.context.settings.seg.tiles:
        draft = draft.choosing(source_rules.tiles(start))
    data, on_gpu = take_fingerprint(sources, draft.context.settings.seg.tiles), bool(gpu_bytes)
    if start:
        trunk = shared_trunk(draft.context)
    else:
        draft, trunk = choose_backbone(draft, rules.crop(data, on_gpu, is_hurried=False))
    draft = _shaped(draft, trunk, sources, data, on_gpu, is_hurried=False)
    if evidence := why_sides_matter(sources.datasets):
        draft = draft.choosing(rules.no_mirroring(evidence))
    draft, timing = budget.fit_batch(draft, sources, gpu_bytes)
    if minutes is not None and "seg.steps" in draft.given:
        say("You set the number of steps, so --minutes does not limit the training.")
    if minutes is None:
        minutes = rules.default_minutes(data, timing.seconds, on_gpu, is_fine_tuning=bool(start))
        if "seg.steps" not in draft.given:
            say(
                f"Planning for {minutes} minutes, which suits {data.frames:,} images. Use --minutes to change the time."
            )
    elif "seg.steps" not in draft.given:
        draft, timing = budget.halve_batch_for_time(draft, sources, timing, minutes)
        # A smaller crop or less to train would only wait longer for a slow loader.
        if budget.is_hurried(timing, minutes) and not (
            timing.waits_for_data or start or "seg.crop.size" in draft.given
        ):
            draft = _shaped(draft, trunk, sources, data, on_gpu, is_hurried=True)
            timing = budget.time_stage(draft, sources, "seg")
    if on_gpu and "seg.steps" not in draft.given:
        draft, timing = budget.try_compiling(draft, sources, timing, minutes)
    return budget.share_out(draft, sources, data, timing, minutes, spent)


def _shaped(draft: Draft, trunk: Trunk, sources: Sources, data: Fingerprint, on_gpu: bool, is_hurried: bool) -> Draft:
    """Each rule sees the earlier ones' outcomes, or what the user gave in their place."""
    is_light = (
        trunk.is_plain_transformer and is_pretrained(draft) and draft.given.get("seg.decoder", "light") == "light"
    )
    if sources.known:  # a fine-tuning keeps the starting model's network
        is_light = trunk.is_plain_transformer and draft.context.settings.seg.decoder == "light"
    else:
        shape = _with_light_decoder if is_light else _with_deeplab
        draft = shape(draft, trunk, data, on_gpu, is_hurried)
    settings = draft.context.settings
    if len(sources.datasets) > 1:
        draft = draft.choosing(source_rules.shares(sources))
    if not sources.is_plain and not data.is_tiles:
        draft = draft.choosing(source_rules.scales(sources, settings.predict))
    if any(_has_large_frames(dataset, settings.seg.crop) for dataset in sources.datasets):
        draft = draft.choosing(rules.reduce_frames())
    has_room = light_rules.views_on_disk(data, settings, trunk) >= light_rules.MIN_VIEWS_ON_DISK
    if is_light and not on_gpu and has_room and light_rules.can_cache(settings.seg, trunk.strides[-1]):
        return draft.choosing(light_rules.cached_views(data, 1))  # until the time is shared out
    return draft


def _has_large_frames(dataset: Dataset, crop: Geometric) -> bool:
    """Frames that cannot be shrunk do not count."""
    areas = [frame.height * frame.width * (reduction(frame.height, crop) > 1) for frame in dataset.training_frames()]
    return fmean(areas) >= rules.LARGE_AREA


def _with_light_decoder(draft: Draft, trunk: Trunk, data: Fingerprint, on_gpu: bool, is_hurried: bool) -> Draft:
    draft = draft.choosing(rules.crop(data, on_gpu, is_hurried=False))
    draft = draft.choosing(light_rules.scale(data, draft.values["seg.crop.size"], on_gpu))
    height = _working_height(draft, data)
    draft = draft.choosing(
        light_rules.tuning(data, height, len(trunk.channels), is_hurried, draft.given),
        light_rules.decoder(data, height),
    )
    return draft.choosing(
        rules.balance(data, is_detailed=bool(draft.values["seg.detail_width"]), uniform_share=0.5),
        light_rules.jitter(),
        light_rules.contrast(),
        rules.projector(data),
        light_rules.prediction(data, height),
    )


def _with_deeplab(draft: Draft, trunk: Trunk, data: Fingerprint, on_gpu: bool, is_hurried: bool) -> Draft:
    rank = draft.given.get("seg.adapter_rank")
    draft = draft.choosing(rules.tuning(trunk.strides, has_attention(trunk), is_pretrained(draft), rank))
    draft = draft.choosing(rules.crop(data, on_gpu, is_hurried))
    draft = draft.choosing(rules.scale(data, draft.values["seg.crop.size"], on_gpu))
    height = _working_height(draft, data)
    draft = draft.choosing(rules.decoder(data, height, on_gpu))
    return draft.choosing(
        rules.balance(data, is_detailed=bool(draft.values["seg.detail_width"])),
        rules.jitter(data, height),
        rules.contrast(data, on_gpu),
        rules.projector(data),
        rules.prediction(data, height),
    )


def _working_height(draft: Draft, data: Fingerprint) -> int:
    return round(data.height * draft.context.settings.seg.crop.factor(data.height))


def _save(draft: Draft, request: Values, seconds: float) -> str:
    context, run = draft.context, draft.base.run
    source_hash, device = prepared_hash(run, open_sources(context).name), context.world.compute.device.type
    held_to = None if "seg.steps" in request else seconds
    with run.lock(AUTO, wait_seconds=60):
        record = PlanRecord(unused_name(run), request, source_hash, device, timed_settings(context), held_to)
        save_plan(run, record, draft.as_yaml())
    return record.name
