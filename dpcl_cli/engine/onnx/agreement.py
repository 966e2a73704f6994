"""How closely onnxruntime, running an exported graph, follows the predictor that it was made from."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import onnxruntime
import torch

from dpcl_cli.data.demo.scenes import Scene
from dpcl_cli.data.files.images import resize_image
from dpcl_cli.engine.inference.predictor import Predictor, working_size
from dpcl_cli.engine.inference.probabilities import CoarseMap, Probabilities
from dpcl_cli.engine.onnx.graph import INPUT, OUTPUTS
from dpcl_cli.engine.onnx.traceable import resize_pixels

MIN_AGREEMENT, MIN_HALF_AGREEMENT = 0.999, 0.98


@dataclass(frozen=True)
class Check:
    height: int
    width: int
    agreement: float
    """The share of pixels that get the same class."""
    probability_agreement: float
    """The share of the probability that goes to the same class. It can fall even if one class wins everywhere."""

    def reaches(self, share: float) -> bool:
        return self.agreement >= share and self.probability_agreement >= share


def open_session(graph: bytes) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4  # errors are raised too
    options.add_session_config_entry("session.force_spinning_stop", "1")  # or its idle threads slow the next work
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


def check_graph(graph: bytes, predictor: Predictor, sizes: Iterable[tuple[int, int]]) -> Iterator[Check]:
    """A comparison at each height and width, on a street scene of its own."""
    session = open_session(graph)
    for size in sizes:
        scene = Scene(np.random.default_rng(size)).picture
        pixels = resize_image(np.rint(255 * scene.clip(0, 1)).astype(np.uint8), size)
        classes, probabilities = session.run(OUTPUTS, {INPUT: pixels})
        fused = predictor.probabilities(_views(predictor, pixels), predictor.network)
        likeliest = Probabilities([CoarseMap(fused, predictor.network.align_corners)], size).argmax()
        agreement = (classes == likeliest[0].numpy()).mean()
        expected = fused[0].numpy()
        moved = np.abs(probabilities - expected).sum(0).mean() / 2 if probabilities.shape == expected.shape else 1
        yield Check(*size, float(agreement), 1 - float(moved))


def _views(predictor: Predictor, pixels: np.ndarray) -> torch.Tensor:
    """Resized as the graph does it. OpenCV rounds otherwise, which alone can move more pixels than the check allows."""
    size = working_size(pixels.shape[:2], predictor.settings)
    resized = resize_pixels(torch.from_numpy(pixels).float(), *size).byte().numpy()
    return predictor.views(predictor.projection.upload(resized[None]))
