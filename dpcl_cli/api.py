"""The Python interface: open a run, get a model, and segment or project images with it."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from dpcl_cli.config import AdaptationMode
from dpcl_cli.data.files.images import to_rgb
from dpcl_cli.engine.hardware.compute import to_pixels
from dpcl_cli.engine.inference.probabilities import Probabilities
from dpcl_cli.errors import DpclError
from dpcl_cli.recipes import checked_keys
from dpcl_cli.runs.run import Run as RunDirectory
from dpcl_cli.runs.versions import finished_versions
from dpcl_cli.settings.precedence import resolve
from dpcl_cli.stages.choosing.ensemble_members import TrainedEnsemble
from dpcl_cli.stages.model import choose_ensemble

MAX_PROBABILITIES = 2**30


class Model:
    """A segmenter with its projector and style centres, or an average of several. Get one from `Run.model`.

    An image is a PIL image, or an H×W×3 RGB array (or grey, or with alpha) of bytes, 16-bit values or floats in [0, 1].
    A model that stretches deep images takes numbers of any range.
    """

    def __init__(self, trained: TrainedEnsemble) -> None:
        self._context, self._ensemble, self._depth = trained.context, trained.load(), trained.depth
        self.classes: tuple[str, ...] = tuple(trained.classes)
        """Class names; a class's id is its position."""
        self.colors: np.ndarray = trained.palette.colors
        """K×3 bytes, so that `model.colors[ids]` is a picture."""

    def segment(self, image: Image.Image | np.ndarray, *, tta: AdaptationMode | None = None) -> np.ndarray:
        """The H×W class ids, as bytes: what `dpcl predict` writes."""
        return self._predict(to_rgb(image, self._depth), tta).argmax()[0].cpu().numpy()

    def probabilities(self, image: Image.Image | np.ndarray, *, tta: AdaptationMode | None = None) -> np.ndarray:
        """Each class's probability at each pixel, as K×H×W float32. More than 2³⁰ values (4 GiB) are refused."""
        pixels = to_rgb(image, self._depth)
        count, height, width = shape = (len(self.classes), *pixels.shape[:2])
        if count * height * width > MAX_PROBABILITIES:
            raise DpclError(
                f"The probabilities of {count} classes at {width}×{height} would take more than the limit of 4 GiB. "
                "Scale the image down, or pass it in parts."
            )
        result = np.empty(shape, np.float32)
        planes = (plane for part in self._predict(pixels, tta).planes() for plane in part[0].cpu().numpy())
        for index, plane in enumerate(planes):
            result[index] = plane
        return result

    def _predict(self, pixels: np.ndarray, tta: AdaptationMode | None) -> Probabilities:
        settings = self._context.with_overrides({"tta.mode": tta} if tta else {}).settings
        return self._ensemble.predict([pixels], settings.tta)

    def project(self, image: Image.Image | np.ndarray) -> np.ndarray:
        """The image in the source's style, as H×W×3 bytes. A model without a projector leaves it as it is.

        An average projects as its oldest member does.
        """
        return to_pixels(self._ensemble.members[0].predictor.projection(to_rgb(image, self._depth)))[0]


class Run:
    """A run directory. Get one from `open_run`."""

    def __init__(self, directory: RunDirectory) -> None:
        self._directory = directory

    @property
    def segmenters(self) -> list[str]:
        """The finished segmenter versions, oldest first."""
        return [version.name for version in finished_versions(self._directory, "seg")]

    def model(self, seg: str | None = None, *, settings: Mapping[str, Any] | None = None) -> Model:
        """The segmenter `seg`, or the newest; "v1+v2" averages several.

        `settings` are those of `--set`, such as {"runtime.device": "cpu"}.
        """
        overrides = checked_keys(dict(settings or {}), "settings")
        return Model(choose_ensemble(resolve(self._directory, overrides=overrides), None if seg is None else str(seg)))


def open_run(path: str | PathLike[str]) -> Run:
    """Raises `DpclError` if there is no run at `path`, as do all calls here for a mistake that the caller can mend."""
    return Run(RunDirectory.existing(Path(path)))
