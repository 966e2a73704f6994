"""Fitting a draft to the machine and to the time, by a few timed steps."""

import gc
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from dpcl_cli.data.prepared.fingerprint import Fingerprint
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.training.loop import memory_cure
from dpcl_cli.engine.training.step_cost import StepCost, forget_peak
from dpcl_cli.errors import DpclError, LoneError, device_fault, first_line, is_out_of_memory
from dpcl_cli.progress import duration, say
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.auto import light_rules, rules, source_rules
from dpcl_cli.stages.auto.draft import Draft
from dpcl_cli.stages.auto.rules import Choice
from dpcl_cli.stages.training.trials import stored_views, time_transformer, try_stage
from dpcl_cli.stages.training.trunks import shared_trunk

TRIAL_SECONDS = 3
PROJECTOR_SHARE, VALIDATION_SHARE, MAX_PLANNING_SHARE = 0.02, 0.02, 0.1  # of the budget
COMPILE_FROM_MINUTES = 60
MIN_SEG_STEPS = 10
FULL_SHARE = 0.9  # of a GPU's free memory: a trial that needs more leaves none for validation


class OutOfMemory(LoneError):
    """In a trial step."""


def time_stage(draft: Draft, sources: Sources, stage: str) -> StepCost:
    return _time(draft.context, sources, stage, TRIAL_SECONDS if stage == "seg" else 0.5)


def _time(context: Context, sources: Sources, stage: str, seconds: float) -> StepCost:
    try:
        return try_stage(context, sources, stage, seconds)
    except Exception as error:
        cure = memory_cure(stage, getattr(context.settings, stage), context.world)
        if fault := device_fault(error, " in a trial step", cure):
            raise (OutOfMemory if is_out_of_memory(error) else LoneError)(fault) from None
        raise


def fit_batch(draft: Draft, sources: Sources, free_bytes: int) -> tuple[Draft, StepCost]:
    """`free_bytes` are those of the smallest GPU, or 0 on a CPU."""
    parts = _parts(draft)
    if not free_bytes:
        draft = draft.choosing(rules.batch(_small_batch(parts), "a small batch allows more steps on a CPU"))
        return draft, time_stage(draft, sources, "seg")
    memory = f"{free_bytes / 1e9:.0f} GB"
    draft = draft.choosing(rules.batch(2 * parts, f"the most that fits in {memory}"))
    timing = time_stage(draft, sources, "seg")
    crops = min(rules.crops_that_fit(2, timing.peak_bytes, timing.resting_bytes, free_bytes), max(16 // parts, 2))
    while crops > 2 and "seg.batch_size" not in draft.given:
        larger = draft.choosing(rules.batch(crops * parts, f"as many crops as fit in {memory}, up to 16"))
        if (found := _time_if_it_fits(larger, sources)) and found.peak_bytes <= FULL_SHARE * free_bytes:
            return larger, found
        crops //= 2
    return draft, timing


def _time_if_it_fits(draft: Draft, sources: Sources) -> StepCost | None:
    """Several processes first try alone, since one that fails in a shared step leaves the others waiting."""
    context, world = draft.context, draft.base.world

    def attempt(context: Context, seconds: float) -> StepCost | None:
        with suppress(OutOfMemory):
            return _time(context, sources, "seg", seconds)
        gc.collect()  # the failed step's tensors
        forget_peak(world.compute.device)
        return None

    if world.size == 1:
        return attempt(context, TRIAL_SECONDS)
    share = context.with_overrides({"seg.batch_size": context.settings.seg.batch_size // world.size})
    fits = all(world.gather(lambda: attempt(share.in_world(World(world.compute)), 0.1)))
    return time_stage(draft, sources, "seg") if fits else None


def is_hurried(timing: StepCost, minutes: float) -> bool:
    return 60 * minutes < rules.MIN_STEPS * timing.seconds


def halve_batch_for_time(draft: Draft, sources: Sources, timing: StepCost, minutes: float) -> tuple[Draft, StepCost]:
    """A smaller batch speeds up the loader and the network alike. A CPU's is small already."""
    parts, size = _parts(draft), draft.context.settings.seg.batch_size
    while is_hurried(timing, minutes) and size > _small_batch(parts) and "seg.batch_size" not in draft.given:
        size = max(size // parts // 2 * parts, _small_batch(parts))
        draft = draft.choosing(rules.batch(size, f"a larger batch would leave fewer than {rules.MIN_STEPS} steps"))
        timing = time_stage(draft, sources, "seg")
    return draft, timing


def _parts(draft: Draft) -> int:
    """The number of parts into which a batch is split."""
    return draft.base.world.size * draft.context.settings.seg.accumulate


def _small_batch(parts: int) -> int:
    return max(4 // parts, 2) * parts


def try_compiling(draft: Draft, sources: Sources, eager: StepCost, minutes: float) -> tuple[Draft, StepCost]:
    """For a GPU, since a CPU gains nothing. It takes minutes, so only long runs try it, and keep it if it wins."""
    if minutes < COMPILE_FROM_MINUTES or "runtime.compile" in draft.base.overrides or draft.base.world.size > 1:
        return draft, eager
    say("Trying torch.compile, which takes a few minutes.")
    compiling = Choice("compile", "on", "", {"runtime.compile": True})
    try:
        compiled = time_stage(draft.choosing(compiling), sources, "seg")
    except (RuntimeError, DpclError) as error:
        reason = f"it fails here ({first_line(error)})"
    else:
        reason = f"a step takes {compiled.seconds:.3g} s with it, and {eager.seconds:.3g} s without"
        if compiled.seconds < 0.9 * eager.seconds:
            return draft.choosing(replace(compiling, reason=reason)), compiled
    return draft.choosing(Choice("compile", "off", reason, {"runtime.compile": False})), eager


def share_out(
    draft: Draft, sources: Sources, data: Fingerprint, timing: StepCost, minutes: float, spent: Callable[[], float]
) -> tuple[Draft, float]:
    """The draft with all its steps, and the seconds that the segmenter's may take."""
    seconds, settings = 60 * minutes, draft.context.settings
    loading = 1 / (timing.loader_steps_per_second * settings.seg.batch_size)
    others = 0.0
    if settings.seg.ssdp.lower() == "auto":
        draft = draft.choosing(rules.projector_steps(1, draft.base.world.size))
        pace = time_stage(draft, sources, "ssdp").seconds
        draft = draft.choosing(rules.projector_steps(PROJECTOR_SHARE * seconds / pace, draft.base.world.size))
        measured = min(settings.styles.frames or data.frames, data.frames)
        others = pace * draft.context.settings.ssdp.steps + loading * measured

    # Two forward passes cost about as much as one forward and backward pass over the same area.
    scale = settings.seg.crop.factor(data.height)
    scored = min(data.height * data.width, 4 * data.area)  # of a mosaic, only the middle
    crops = scored * scale**2 / settings.seg.crop.size**2
    frame = loading + timing.seconds * crops / settings.seg.batch_size
    whole_frame = 0.0
    if settings.seg.cached_views:  # so the steps say nothing of the frozen blocks' time
        size = (round(data.height * scale * 1.1), round(data.width * scale * 1.1))  # of a view, which may be larger
        whole_frame = time_transformer(draft.context, size)
    frame += whole_frame
    val_sizes = [len(val) for dataset in sources.datasets if (val := dataset.splits.get("val"))]
    frame *= max(len(val_sizes), 1)
    frames = min(max(int(VALIDATION_SHARE * seconds / frame), 2), max(val_sizes, default=0), 200)
    planning = min(draft.base.world.on_main(spent), MAX_PLANNING_SHARE * seconds)
    left = max(seconds - planning - others - frames * frame, seconds / 2)
    caching = 0.0
    if whole_frame:
        draft, caching = _with_cache(draft, sources, data, whole_frame, left)
    steps = max(round((left - caching) / timing.seconds), MIN_SEG_STEPS)
    values = {"seg.steps": steps, "runtime.validate_frames": frames}
    if (needed := planning + others + caching + frames * frame + steps * timing.seconds) > 1.2 * seconds:
        say(f"Warning: even the shortest training takes about {duration(needed / 3600)} here.")
    reason = f"{minutes:g} min at {timing.seconds:.2g} s per step; adjusted during training to finish on time"
    draft = draft.choosing(Choice("steps", f"{steps:,}", reason, values))
    return draft.choosing(rules.warm_up(draft.context.settings.seg.steps)), left


def _with_cache(
    draft: Draft, sources: Sources, data: Fingerprint, whole_frame: float, seconds: float
) -> tuple[Draft, float]:
    """The draft with as many views as the time and the disk allow, and the seconds that they take."""
    context, trunk = draft.context, shared_trunk(draft.context)
    settings = context.settings.seg
    each = whole_frame * settings.frozen_stages / len(trunk.channels) / context.world.size
    if "seg.steps" in draft.given:  # nothing then depends on the clock
        most = settings.steps * settings.batch_size / light_rules.CROPS_PER_VIEW
    elif sources.known:
        most = source_rules.CACHING_SHARE * seconds / each
    else:
        most = light_rules.caching_share(data, settings) * seconds / each
    on_disk = light_rules.views_on_disk(data, context.settings, trunk)
    if sources.is_plain or "seg.cached_views" in draft.given:
        draft = draft.choosing(light_rules.cached_views(data, min(most, on_disk)))
        return draft, each * draft.context.settings.seg.cached_views
    stored = stored_views(context, sources) if sources.known else [0] * len(sources.datasets)
    draft = draft.choosing(source_rules.cached_views(sources, stored, most, on_disk, data.parts // data.frames))
    counts = draft.context.settings.per_source.cached_views
    return draft, each * sum(max(count - own, 0) for count, own in zip(counts, stored, strict=True))


def stopwatch() -> Callable[[], float]:
    began = time.monotonic()
    return lambda: time.monotonic() - began
