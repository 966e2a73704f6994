"""Small networks and batches."""

import numpy as np
import torch

from benchmarks.scenes import STUFF, street_scene
from dpcl_cli.config import Contrast, Predict, Seg, Ssdp
from dpcl_cli.data.sampling.instances import rank_instances
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.inference.predictor import Predictor, Projection
from dpcl_cli.engine.inference.probabilities import Probabilities
from dpcl_cli.engine.training.objectives import PairedProjection, SegmenterObjective
from dpcl_cli.engine.training.trainer import Trainer
from dpcl_cli.engine.weights.networks import build_projector, build_segmenter, build_trunk
from dpcl_cli.method.style import Style

CPU = Compute(torch.device("cpu"))
SSDP = Ssdp(width=4, blocks=1)
SEG = Seg(backbone="shufflenetv2", decoder_width=16, batch_size=2, contrast=Contrast(warmup_steps=0))


def segmenter(settings=SEG):
    """With batch statistics and prototypes that fit its features, so that it predicts more than one class."""
    torch.manual_seed(0)
    network = build_segmenter(build_trunk(settings, False), settings, 19, projected=True)
    side = network.trunk.window or 64
    images = torch.from_numpy(np.stack([street_scene(seed, (side, side))[0] for seed in range(4)]))
    torch.optim.swa_utils.update_bn([images.permute(0, 3, 1, 2) / 127.5 - 1], network)
    network.prototypes.uniform_()
    network.prototype_batches.fill_(100)
    return network


def predictor(network=None, compute=CPU, ssdp=SSDP, **settings):
    network, settings = network or segmenter(), Predict(**settings)
    centres = Style(*torch.rand(2, 3, 2 * ssdp.width if ssdp.arch == "paper" else 3).to(compute.device))
    projection = Projection(compute.place_frozen(build_projector(ssdp)), centres, compute, settings.max_pixels)
    return Predictor(projection, network, settings, seed=0)


def classify(model, views, size, variants):
    """N×H×W classes for each variant."""
    return (Probabilities([each], size).argmax() for each in model.coarse_maps(views, variants))


def seg_trainer(world, settings=SEG, network=None):
    network = network or segmenter(settings)
    projection = PairedProjection(world.compute.place_frozen(build_projector(SSDP)), restyle=True)
    weights = torch.ones(19, device=world.compute.device)
    return Trainer(SegmenterObjective(network, settings, world, projection, weights, 0), world, seed=0)


def sample(seed, stride=8, side=48, fill=None):
    image, label = street_scene(seed, (side, side))
    label = label if fill is None else np.full_like(label, fill)
    small = label[::stride, ::stride]
    maps = {"label": label, "feature_label": small, "instances": rank_instances(small, STUFF)}
    return {"clean": image, "augmented": image // 2, **maps}


def snapshot(module):
    return {name: tensor.clone() for name, tensor in module.state_dict().items()}


def assert_identical(first, second):
    torch.testing.assert_close(first, second, atol=0, rtol=0)
