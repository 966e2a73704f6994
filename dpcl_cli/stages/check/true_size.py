"""Memory and speed at the recipe's own sizes."""

import time

import torch

from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.engine.hardware.compute import to_signed
from dpcl_cli.engine.inference.ensemble import Ensemble, Member
from dpcl_cli.engine.inference.predictor import Predictor, Projection
from dpcl_cli.engine.training.forecasts import loader_cure
from dpcl_cli.engine.training.step_cost import forget_peak, peak_bytes
from dpcl_cli.method.projection import encode
from dpcl_cli.method.style import Style
from dpcl_cli.models.segmenter import Segmenter
from dpcl_cli.progress import duration
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.training.setups import initial_segmenter
from dpcl_cli.stages.training.trials import try_stage, untrained_projector

SECONDS = 10  # for each stage


def time_stage(context: Context, sources: Sources, stage: str, figures: dict[str, dict[str, float]]) -> str:
    """Adds the stage's `figures`."""
    settings, cost = getattr(context.settings, stage), try_stage(context, sources, stage, SECONDS)
    figures[stage] = found = {
        "steps": settings.steps,
        "steps_per_second": cost.steps_per_second,
        "loader_samples_per_second": cost.loader_steps_per_second * settings.batch_size,
        "peak_gb": cost.peak_bytes / 1e9,
        "hours": cost.hours(settings.steps),
    }
    return (
        f"{cost.steps_per_second:.3g} steps a second, {found['peak_gb']:.1f} GB at the peak, "
        f"{duration(found['hours'])} for {settings.steps:,} steps. "
        f"The loader gives {found['loader_samples_per_second']:,.0f} samples a second"
        + (f", which is too few. {loader_cure(context.world.compute.workers)}" if cost.waits_for_data else ".")
    )


def time_prediction(context: Context, sources: Sources) -> str:
    predictor, tta = untrained_predictor(context, initial_segmenter(context, sources)), context.settings.tta
    pixels = sources.largest.read_image(sources.largest.training_frames()[0])
    forget_peak(context.world.compute.device)
    began = time.perf_counter()
    Ensemble([Member(predictor, tta)]).predict([pixels], tta).on_host()
    seconds, peak = time.perf_counter() - began, peak_bytes(context.world.compute.device)
    frame = f"The first image of {pixels.shape[1]}×{pixels.shape[0]}, with adaptation {tta.mode}"
    return f"{frame}: {seconds:.2f} s, {peak / 1e9:.1f} GB at the peak."


def untrained_predictor(context: Context, segmenter: Segmenter) -> Predictor:
    compute, projector, centres = context.world.compute, untrained_projector(context), None
    if projector and context.settings.ssdp.restyle:
        with compute.autocast():
            channels = encode(projector, to_signed(torch.zeros(1, 8, 8, 3, device=compute.device))).shape[1]
        centres = Style(*torch.full((2, 1, channels), 0.25, device=compute.device))
    projection = Projection(projector, centres, compute, context.settings.predict.max_pixels)
    return Predictor(projection, segmenter, context.settings.predict, context.settings.seed)
