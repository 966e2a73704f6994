"""How closely onnxruntime, running an exported graph, follows the predictor that it was made from."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import onnxruntime
import torch

from dpcl_cli.config import Tta
from dpcl_cli.data.demo.scenes import Scene
from dpcl_cli.data.files.images import resize_image
from dpcl_cli.engine.inference.predictor import Predictor
from dpcl_cli.engine.onnx.graph import INPUT, OUTPUTS

MIN_AGREEMENT = 0.999


@dataclass(frozen=True)
class Check:
    height: int
    width: int
    agreement: float
    """The share of pixels that get the same class."""
    probability_agreement: float
    """The share of the probability that goes to the same class. It can fall even if one class wins everywhere."""

    @property
    def passed(self) -> bool:
        return self.agreement >= MIN_AGREEMENT and self.probability_agreement >= MIN_AGREEMENT


def check_graph(graph: bytes, predictor: Predictor, sizes: Iterable[tuple[int, int]]) -> Iterator[Check]:
    """A comparison at each height and width, on a street scene of its own."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4  # errors are raised too
    session = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    for size in sizes:
        scene = Scene(np.random.default_rng(size)).picture
        pixels = resize_image(np.rint(255 * scene.clip(0, 1)).astype(np.uint8), size)
        classes, probabilities = session.run(OUTPUTS, {INPUT: pixels})
        image = predictor.project(pixels)
        agreement = (classes == next(predictor.classify(image, size, [Tta()])).numpy()).mean()
        expected = predictor.probabilities(image, predictor.network)[0].numpy()
        moved = np.abs(probabilities - expected).sum(0).mean() / 2 if probabilities.shape == expected.shape else 1
        yield Check(*size, float(agreement), 1 - float(moved))
