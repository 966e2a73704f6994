"""Prediction and a training step as `dpcl` runs them, on untrained networks: their cost does not depend on weights."""

from collections.abc import Callable

import torch

from benchmarks.scenes import street_scene, training_samples
from dpcl_cli.config import Seg, Settings, Tta
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.inference.ensemble import Ensemble, Member
from dpcl_cli.engine.inference.predictor import Predictor, Projection
from dpcl_cli.engine.training.loop import collate
from dpcl_cli.engine.training.objectives import PairedProjection, SegmenterObjective
from dpcl_cli.engine.training.trainer import Trainer
from dpcl_cli.engine.weights.networks import build_projector, build_segmenter, build_trunk
from dpcl_cli.method.style import Style
from dpcl_cli.models.deeplab import DeepLabV3Plus
from dpcl_cli.models.freezing import freeze_stages

Work = Callable[[], object]
CLASSES, FRAME = 19, (512, 1024)


def segmenter(settings: Seg) -> DeepLabV3Plus:
    trunk = build_trunk(settings, pretrained=False)
    freeze_stages(trunk, settings.frozen_stages)
    network = build_segmenter(trunk, settings, CLASSES, projected=True)
    network.prototypes.uniform_()
    network.prototype_batches.fill_(1000)
    return network


def predictor(settings: Settings, compute: Compute) -> Predictor:
    channels = 2 * settings.ssdp.width if settings.ssdp.arch == "paper" else 3
    centres = Style(*torch.rand(2, settings.styles.clusters, channels, device=compute.device))
    projector = compute.place_frozen(build_projector(settings.ssdp))
    projection = Projection(projector, centres, compute, settings.predict.max_pixels)
    return Predictor(projection, segmenter(settings.seg), settings.predict, seed=0)


def frame(settings: Settings, compute: Compute) -> Work:
    model, frames = Ensemble([Member(predictor(settings, compute))]), [street_scene(0, FRAME)[0]]
    return lambda: model.predict(frames, Tta()).on_host()


def step(settings: Settings, compute: Compute, compile: bool = False) -> Work:
    world, network = World(compute), segmenter(settings.seg)
    projection = PairedProjection(compute.place_frozen(build_projector(settings.ssdp)), restyle=True)
    weights = torch.ones(CLASSES, device=compute.device)
    objective = SegmenterObjective(network, settings.seg, world, projection, weights, warmup_steps=0)
    trainer = Trainer(objective, world, seed=0, compile=compile)
    samples = training_samples(settings.seg.batch_size, settings.seg.crop.size, network.trunk.low_stride)
    return lambda: trainer.step(collate(samples(), compute), 400)
