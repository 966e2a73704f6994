"""An export in int8: calibrated on the source's training frames, and scored on its val split."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np
import onnx_ir as ir

from dpcl_cli.data.files.images import resize_image, resize_label
from dpcl_cli.data.prepared.dataset import Frame, evenly_spread, open_dataset
from dpcl_cli.engine.inference.scoring import Target
from dpcl_cli.engine.onnx.agreement import open_session
from dpcl_cli.engine.onnx.graph import INPUT, OUTPUTS
from dpcl_cli.engine.onnx.narrowing import to_int8
from dpcl_cli.errors import DpclError
from dpcl_cli.method.metrics import confusion_matrix
from dpcl_cli.runs.lineage import Training, trainings_of
from dpcl_cli.settings.context import source_names
from dpcl_cli.stages.choosing.segmenter_version import TrainedModel
from dpcl_cli.stages.choosing.target_datasets import without_trained_frames

CALIBRATION_FRAMES, SCORED_FRAMES = 16, 200


@dataclass(frozen=True)
class Calibration:
    target: Target
    size: tuple[int, int] | None
    training: list[Frame]
    scored: list[Frame]

    @classmethod
    def of(cls, model: TrainedModel, size: tuple[int, int] | None) -> "Calibration":
        """Of several sources, it takes the first that has frames to score."""
        context = model.context
        trainings = trainings_of(model.segmenter) or [
            Training(name, None) for name in source_names(context.run, context.settings)
        ]
        if not trainings:
            raise DpclError("--int8 needs the source's images for calibration. Add them with `dpcl prepare`.")
        name, held_out = min(trainings, key=lambda each: each.held_out == [])
        source = open_dataset(context.run, name)
        source = source if held_out is None else without_trained_frames(source, trainings)
        training = evenly_spread(source.training_frames(), CALIBRATION_FRAMES)
        scored = evenly_spread(source.scoring_frames(), context.settings.evaluate.limit or SCORED_FRAMES)
        source.check_unchanged(training + scored)
        target = Target(source.with_bands(model.bands), model.palette, model.depth, "full", is_source=True)
        return cls(target, size, training, scored)

    def quantise(self, graph: ir.Model, done: Callable[[], object]) -> ir.Model:
        def read(frame: Frame) -> np.ndarray:
            done()
            return self._fitted(self.target.dataset.read_image(frame, self.target.depth))

        return to_int8(graph, map(read, self.training))

    def compare(self, in_float: bytes, in_int8: bytes, done: Callable[[], object]) -> dict[str, Any]:
        """The two take turns at each frame, so that their times are alike in all else."""
        sessions, count = [open_session(in_float), open_session(in_int8)], len(self.target.classes)
        confusions, seconds = np.zeros((2, count, count), np.int64), np.zeros((2, len(self.scored)))
        for place, (image, truth) in enumerate(map(self.target.read, self.scored)):
            feed = {INPUT: self._fitted(image)}
            for side, session in enumerate(sessions):
                began = time.perf_counter()
                (classes,) = session.run(OUTPUTS[:1], feed)
                seconds[side, place] = time.perf_counter() - began
                classes = self.target.in_own_terms(resize_label(classes, truth.shape))
                confusions[side] += confusion_matrix(truth, classes, count)
            done()
        (before, after), (slow, fast) = map(self.target.miou, confusions), map(median, seconds.tolist())
        scores = {
            "miou": after,
            "float_miou": before,
            "miou_loss": before - after,
            "seconds": fast,
            "float_seconds": slow,
        }
        return {"dataset": self.target.dataset.name, "frames": len(self.scored), **scores}

    def _fitted(self, image: np.ndarray) -> np.ndarray:
        return resize_image(image, self.size) if self.size else image
