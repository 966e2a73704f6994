"""A model with the settings under which `predict` applies it to a job's frames."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dpcl_cli.data.files.bands import spell
from dpcl_cli.data.files.scenes import Scene
from dpcl_cli.engine.inference.probabilities import Prediction
from dpcl_cli.engine.inference.scenes import predict_frames, predict_rows
from dpcl_cli.progress import say
from dpcl_cli.stages.choosing.ensemble_members import TrainedEnsemble
from dpcl_cli.stages.media.image_jobs import ImageJob, eval_height_finder, is_video


class LoadedModel:
    def __init__(self, trained: TrainedEnsemble) -> None:
        self.ensemble, self.depth, self.tta = trained.load(), trained.depth, trained.context.settings.tta
        self.classes = trained.classes
        self.trained, self.bands = trained, trained.bands
        if self.bands and self.bands != (1, 2, 3) and not trained.context.settings.predict.bands:
            say(f"Reading the bands {spell(self.bands)}, as in training. --bands chooses others.")
        self._eval_height = eval_height_finder(trained.context.run)

    def batch_size(self, job: ImageJob, size: tuple[int, ...]) -> int:
        return self.ensemble.batch_size(size, [self.tta], self._height(job))

    def predict(self, job: ImageJob, frames: Sequence[np.ndarray]) -> list[Prediction]:
        """For at most `batch_size` frames of one size, from this job or its neighbours."""
        return predict_frames(self.ensemble, frames, self.tta, self._height(job))

    def predict_scene(self, job: ImageJob, scene: Scene, done: Callable[[int], object]) -> Iterator[Prediction]:
        """Some rows at a time. `done` gets counts of pixels."""
        return predict_rows(self.ensemble, scene, self.tta, self._height(job), done)

    def _height(self, job: ImageJob) -> int | None:
        return None if is_video(job.input) else self._eval_height(job.input)
