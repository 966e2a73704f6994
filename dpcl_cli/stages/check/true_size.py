"""Memory and speed at the recipe's own sizes."""

import time
from collections.abc import Callable

import torch

from dpcl_cli.data.prepared.dataset import Dataset
from dpcl_cli.data.sampling.samples import Sample
from dpcl_cli.engine.hardware.compute import to_signed
from dpcl_cli.engine.inference.predictor import Predictor, Projection
from dpcl_cli.engine.training.objectives import PairedProjection
from dpcl_cli.engine.training.pace import loader_cure
from dpcl_cli.engine.training.timing import forget_peak, peak_bytes, time_training
from dpcl_cli.engine.training.trainer import Objective, Trainer
from dpcl_cli.engine.weights.networks import build_projector
from dpcl_cli.method.projection import encode
from dpcl_cli.method.style import Style
from dpcl_cli.models.deeplab import DeepLabV3Plus
from dpcl_cli.models.projectors import Projector
from dpcl_cli.progress import duration
from dpcl_cli.stages.shared.fit import check_training
from dpcl_cli.stages.shared.plan import Plan
from dpcl_cli.stages.shared.setups import check_batch_norm, initial_segmenter, projector_setup, segmenter_setup

SECONDS = 10  # for each stage


def uses_projector(plan: Plan) -> bool:
    return plan.settings.seg.ssdp.lower() != "none"


def time_stage(plan: Plan, source: Dataset, stage: str, figures: dict[str, dict[str, float]]) -> str:
    """Adds the stage's `figures`. The segmenter is timed with its contrastive losses on."""
    check_training(plan, stage)
    # Whether all of DDP's gradients arrive during the warm-up shows only in the step after.
    plan = plan.with_overrides({"seg.contrast.warmup_steps": int(plan.world.size > 1)})
    objective: Objective
    samples: Callable[[int], Sample]
    if stage == "ssdp":
        objective, samples = projector_setup(plan, source)
    else:
        check_batch_norm(plan)
        projector = _untrained_projector(plan)
        paired = PairedProjection(projector, plan.settings.ssdp.restyle) if projector else None
        objective, samples = segmenter_setup(plan, source, initial_segmenter(plan, source), paired)
    settings = objective.settings
    timing = time_training(
        Trainer(objective, plan.world, plan.settings.seed, plan.settings.runtime.compile), samples, SECONDS
    )
    figures[stage] = found = {
        "steps": settings.steps,
        "steps_per_second": timing.steps_per_second,
        "loader_samples_per_second": timing.loader_steps_per_second * settings.batch_size,
        "peak_gb": timing.peak_bytes / 1e9,
        "hours": timing.hours(settings.steps),
    }
    is_starved = timing.loader_steps_per_second < timing.steps_per_second
    return (
        f"{timing.steps_per_second:.3g} steps a second, {found['peak_gb']:.1f} GB at the peak, "
        f"{duration(found['hours'])} for {settings.steps:,} steps. "
        f"The loader gives {found['loader_samples_per_second']:,.0f} samples a second"
        + (f", which is too few. {loader_cure(plan.world.compute.workers)}" if is_starved else ".")
    )


def time_prediction(plan: Plan, source: Dataset) -> str:
    predictor, tta = untrained_predictor(plan, initial_segmenter(plan, source)), plan.settings.tta
    pixels = source.read_image(source.training_frames()[0])
    forget_peak(plan.world.compute.device)
    began = time.perf_counter()
    next(predictor.classify(predictor.project(pixels), pixels.shape[:2], [tta])).cpu()
    seconds, peak = time.perf_counter() - began, peak_bytes(plan.world.compute.device)
    frame = f"A first frame of {pixels.shape[1]}×{pixels.shape[0]}, with adaptation {tta.mode}"
    return f"{frame}: {seconds:.2f} s, within {peak / 1e9:.1f} GB."


def untrained_predictor(plan: Plan, segmenter: DeepLabV3Plus) -> Predictor:
    compute, projector, centres = plan.world.compute, _untrained_projector(plan), None
    if projector and plan.settings.ssdp.restyle:
        with compute.autocast():
            channels = encode(projector, to_signed(torch.zeros(1, 8, 8, 3, device=compute.device))).shape[1]
        centres = Style(*torch.full((2, 1, channels), 0.25, device=compute.device))
    projection = Projection(projector, centres, compute, plan.settings.predict.max_pixels)
    return Predictor(projection, segmenter, plan.settings.predict, plan.settings.seed)


def _untrained_projector(plan: Plan) -> Projector | None:
    torch.manual_seed(plan.settings.seed)
    return plan.world.compute.place_frozen(build_projector(plan.settings.ssdp)) if uses_projector(plan) else None
