"""The `streets` model's cases: beside onnxruntime, stock layers and `torch.compile`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F

from benchmarks.plain import losses as plain_losses
from benchmarks.scenes import STUFF, street_scene, training_samples
from dpcl_cli.config import Settings, Tta
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.inference.predictor import Predictor, Projection
from dpcl_cli.engine.onnx.agreement import open_session
from dpcl_cli.engine.onnx.graph import INPUT, build_graph, serialise
from dpcl_cli.engine.onnx.narrowing import to_int8
from dpcl_cli.engine.training.loop import collate
from dpcl_cli.engine.training.objectives import PairedProjection, SegmenterObjective
from dpcl_cli.engine.training.trainer import Trainer
from dpcl_cli.engine.weights.networks import build_projector, build_segmenter, build_trunk
from dpcl_cli.method.style import Style
from dpcl_cli.models.deeplab import DeepLabV3Plus
from dpcl_cli.models.freezing import freeze_stages, keep_statistics
from dpcl_cli.recipes import load_recipe, settings_from

Work = Callable[[], object]
STREETS: Settings = settings_from(load_recipe("streets").values | {"predict.flip": False})
CLASSES, FRAME = 19, (512, 1024)
CPU = Compute(torch.device("cpu"))


def _segmenter() -> DeepLabV3Plus:
    trunk = build_trunk(STREETS.seg, pretrained=False)
    freeze_stages(trunk, STREETS.seg.frozen_stages)
    network = build_segmenter(trunk, STREETS.seg, CLASSES, projected=True)
    network.prototypes.uniform_()
    network.prototype_batches.fill_(1000)
    return network


def _predictor(compute: Compute) -> Predictor:
    projector, centres = compute.place_frozen(build_projector(STREETS.ssdp)), torch.rand(2, 1, 3, device=compute.device)
    projection = Projection(projector, Style(*centres), compute, STREETS.predict.max_pixels)
    return Predictor(projection, _segmenter(), STREETS.predict, seed=0)


def frame(compute: Compute) -> Work:
    return partial(_predictor(compute).segment, [street_scene(0, FRAME)[0]], Tta())


def exported_frame(size: tuple[int, int] | None, int8: bool, _: object) -> Work:
    """Always on the CPU."""
    graph, pixels = build_graph(_predictor(CPU), size, lambda: None), street_scene(0, FRAME)[0]
    session = open_session(serialise(to_int8(graph, [pixels]) if int8 else graph))
    return partial(session.run, ["classes"], {INPUT: pixels})


def step(compile: bool, compute: Compute) -> Work:
    world, projection = World(compute), PairedProjection(compute.place_frozen(build_projector(STREETS.ssdp)), True)
    objective = SegmenterObjective(
        _segmenter(), STREETS.seg, world, projection, torch.ones(CLASSES, device=compute.device), 0
    )
    samples = training_samples(STREETS.seg.batch_size, STREETS.seg.crop.size, stride=4)
    trainer = Trainer(objective, world, seed=0, compile=compile)
    return lambda: trainer.step(collate(samples(), compute), 400)


def plain_step(device: torch.device) -> Work:
    """The same networks, as torch runs them by itself, with the plain losses."""
    network, projector = _segmenter().to(device), build_projector(STREETS.ssdp).to(device)
    keep_statistics(network.train().trunk, everywhere=True)
    optimizer = torch.optim.AdamW([each for each in network.parameters() if each.requires_grad], 2e-4)
    samples = training_samples(STREETS.seg.batch_size, STREETS.seg.crop.size, stride=4)()
    batch = {key: torch.from_numpy(np.stack([each[key] for each in samples])).to(device) for key in samples[0]}

    def work() -> None:
        with torch.no_grad():
            image = PairedProjection(projector, True)(batch).contiguous()
        z, *scores = network(image)
        loss = sum(
            weight * F.cross_entropy(F.interpolate(each, image.shape[2:], mode="bilinear"), batch["label"].long())
            for weight, each in zip((1, 0.4), scores, strict=True)
        )
        labels = batch["feature_label"].long()
        terms, _ = plain_losses.contrastive_losses(z, labels, scores[0].argmax(1), network.prototypes, STUFF)
        (loss + plain_losses.total(terms)).backward()
        optimizer.step()
        optimizer.zero_grad()

    return work
