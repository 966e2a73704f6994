"""The `streets` model's other sides: in onnxruntime, and with stock layers."""

from functools import partial

import numpy as np
import torch
import torch.nn.functional as F

from benchmarks.plain import losses as plain_losses
from benchmarks.scenes import STUFF, street_scene, training_samples
from benchmarks.untrained import FRAME, Work, predictor, segmenter
from dpcl_cli.config import Settings
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.onnx.agreement import open_session
from dpcl_cli.engine.onnx.graph import INPUT, build_graph, serialise
from dpcl_cli.engine.onnx.narrowing import to_int8
from dpcl_cli.engine.training.objectives import PairedProjection
from dpcl_cli.engine.weights.networks import build_projector
from dpcl_cli.models.freezing import keep_statistics
from dpcl_cli.recipes import load_recipe, settings_from

STREETS: Settings = settings_from(load_recipe("streets").values | {"predict.flip": False})
CPU = Compute(torch.device("cpu"))


def exported_frame(size: tuple[int, int] | None, int8: bool, _: object) -> Work:
    """Always on the CPU."""
    graph, pixels = build_graph(predictor(STREETS, CPU), size, lambda: None), street_scene(0, FRAME)[0]
    session = open_session(serialise(to_int8(graph, [pixels]) if int8 else graph))
    return partial(session.run, ["classes"], {INPUT: pixels})


def plain_step(device: torch.device) -> Work:
    """The same networks, as torch runs them by itself, with the plain losses."""
    network, projector = segmenter(STREETS.seg).to(device), build_projector(STREETS.ssdp).to(device)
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
