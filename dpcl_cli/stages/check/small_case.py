"""Each stage's step, a prediction and an adaptation step, on the device and in float32 on the CPU."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dpcl_cli.config import AdaptationMode, Tta
from dpcl_cli.data.files.images import resize_image
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.engine.hardware.compute import Compute, to_signed
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.training.loop import collate
from dpcl_cli.engine.training.trainer import Batch, Objective
from dpcl_cli.errors import DpclError
from dpcl_cli.method.adaptation import FP16_LOSS_SCALE
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.check.true_size import untrained_predictor
from dpcl_cli.stages.training.setups import initial_segmenter, projector_setup, segmenter_setup
from dpcl_cli.stages.training.trials import uses_projector

SIDE, BATCH = 64, 4
MODES: tuple[AdaptationMode, ...] = ("e", "c+e")
# Without the terms that draw random numbers, which differ between devices.
SMALL = {
    **dict.fromkeys(("ssdp.frame_height", "ssdp.frame_width", "ssdp.crop.size", "seg.crop.size"), SIDE),
    **dict.fromkeys(("seg.aux_weight", "seg.contrast.pp_weight", "seg.contrast.warmup_steps", "seg.cached_views"), 0),
    "predict.height": None,
}
# Wide, since an untrained network magnifies rounding: they are to catch a broken kernel or an overflow.
TOLERANCES = {"loss": 0.1, "gradient": 0.8, "probability": 0.25, "confidence": 0.25, "size": 0.1, "step": 2.0}
FLOAT32_SHARE = 0.25  # of those


def compare(context: Context, sources: Sources) -> str:
    small, own = context.with_overrides(SMALL), context.world.compute
    in_float32 = replace(own, dtype=torch.float32)
    expected = _results(small, sources, reference := replace(in_float32, device=torch.device("cpu")))
    others = {in_float32, own} - {reference}
    findings = [
        context.world.gather(partial(_judge, small, sources, compute, expected))[0]
        for compute in sorted(others, key=str)
    ]
    if not all(value.isfinite().all() for value in expected.values()):
        raise DpclError("Even in float32 on the CPU, a result is not finite. Check the weights.")
    return " ".join(findings) or "Training, prediction and test-time adaptation all work on a small example."


def _judge(context: Context, sources: Sources, compute: Compute, expected: dict[str, Tensor]) -> str:
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):  # or float32 would have 10 bits
        own, is_float32 = _results(context, sources, compute), compute.precision == "fp32"
    differences = {name: _difference(own[name], value) for name, value in expected.items()}
    if not is_float32:
        # An untrained network scatters single pixels' results on rounding, so only their summaries count.
        del differences["adaptation step"], differences["predicted probability"]
    for name, difference in differences.items():
        if not difference <= TOLERANCES[name.split()[-1]] * (FLOAT32_SHARE if is_float32 else 1):
            found = f"is {difference:.0%} off" if math.isfinite(difference) else "is not finite"
            cure = "Install another build of torch, or use --device cpu" if is_float32 else "Use --precision fp32"
            raise DpclError(f"On {compute}, the {name} {found}, compared with float32 on the CPU. {cure}.")
    listed = ", ".join(f"{name} {value:.1%}" for name, value in differences.items())
    return f"{compute} differs from float32 on the CPU by: {listed}."


def _difference(one: Tensor, other: Tensor) -> float:
    return float((one - other).abs().sum() / one.abs().sum().maximum(other.abs().sum()).clamp_min(1e-30))


def _results(context: Context, sources: Sources, compute: Compute) -> dict[str, Tensor]:
    context, results = context.in_world(World(compute)), {}
    network = initial_segmenter(context, sources)
    setups: dict[str, Any] = {"projector": projector_setup(context, sources)} if uses_projector(context) else {}
    setups["segmenter"] = segmenter_setup(context, sources, network, None)
    for name, (objective, samples) in setups.items():
        batch = collate([samples(number) for number in range(BATCH)], compute)
        results[f"{name}'s loss"], results[f"{name}'s gradient"] = _loss_and_gradient(objective, batch, compute)

    # With its first statistics, an untrained network is so sure of itself that adaptation has no gradient.
    torch.optim.swa_utils.update_bn([to_signed(batch["augmented"])], network)
    predictor = untrained_predictor(context, network)
    image = predictor.project(
        [resize_image(sources.largest.read_image(sources.largest.training_frames()[0]), (SIDE, SIDE))]
    )
    results["predicted probability"] = probabilities = predictor.probabilities(image, predictor.network)
    results["prediction's confidence"] = probabilities.sort(1).values.mean((0, 2, 3))
    by_entropy, by_both = (next(predictor.adapt(image, Tta(mode=mode, grey_levels=1)))[0] - image for mode in MODES)
    results |= {"adaptation step": by_entropy, "adaptation step's size": by_both.norm()}
    return {name: value.detach().float().cpu() for name, value in results.items()}


def _loss_and_gradient(objective: Objective, batch: Batch, compute: Compute) -> tuple[Tensor, Tensor]:
    """The gradient's length."""
    network = compute.place(objective.network)
    objective.set_training_mode()
    loss, scale = objective.losses(network, batch, 0)["loss"], FP16_LOSS_SCALE if compute.precision == "fp16" else 1
    (loss * scale).backward()
    gradients = [each.grad for each in network.parameters() if each.grad is not None]
    return loss, torch.nn.utils.get_total_norm(gradients) / scale
