"""The Python interface: open a run, fill it as the commands do, and use its models."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

import numpy as np
import torch
from PIL import Image

from dpcl_cli.command_lines import as_typed, option_words, plain, plain_settings, result_of
from dpcl_cli.config import AdaptationMode, Tta
from dpcl_cli.data.files.images import to_rgb
from dpcl_cli.data.files.scenes import Scene
from dpcl_cli.engine.hardware.caller_state import keeping_caller_state, without_caller_modes
from dpcl_cli.engine.hardware.compute import Compute, to_pixels
from dpcl_cli.engine.inference.scenes import pieces, predict_frames
from dpcl_cli.errors import DpclError
from dpcl_cli.nn import TrainedProjector
from dpcl_cli.recipes import checked_keys, flatten
from dpcl_cli.runs.run import Run as RunDirectory
from dpcl_cli.runs.versions import finished_versions
from dpcl_cli.settings.context import Context
from dpcl_cli.settings.precedence import resolve
from dpcl_cli.stages import calls
from dpcl_cli.stages.choosing.ensemble_members import TrainedEnsemble
from dpcl_cli.stages.choosing.projector_version import named_or_newest_projector
from dpcl_cli.stages.cluster_styles import choose_styles
from dpcl_cli.stages.model import choose_ensemble
from dpcl_cli.stages.versions.loading import load_projection

PathName = str | os.PathLike[str]
Names = str | Sequence[str]
Options = ParamSpec("Options")
RunMethod = Callable[Concatenate["Run", Options], dict[str, Any]]

MAX_PROBABILITIES = 2**30


class Model:
    """A segmenter with its projector and style centres, or an average of several. Get one from `Run.model`.

    An image is a PIL image, or an H×W×3 RGB array (or grey, or with alpha) of bytes, 16-bit values or floats in [0, 1].
    A model that stretches deep images takes numbers of any range, and one that was trained on chosen bands picks
    them from an array of any number.
    """

    def __init__(self, trained: TrainedEnsemble) -> None:
        self._context, self._ensemble = trained.context, trained.load()
        self._to_rgb = partial(to_rgb, depth=trained.depth, bands=trained.bands)
        self.classes: tuple[str, ...] = tuple(trained.classes)
        """Class names; a class's id is its position."""
        self.colors: np.ndarray = trained.palette.colors
        """K×3 bytes, so that `model.colors[ids]` is a picture."""

    @without_caller_modes()
    def segment(self, image: Image.Image | np.ndarray, *, tta: AdaptationMode | None = None) -> np.ndarray:
        """The H×W class ids, as bytes: what `dpcl predict` writes."""
        return predict_frames(self._ensemble, [self._to_rgb(image)], self._tta(tta))[0].classes

    @without_caller_modes()
    def probabilities(self, image: Image.Image | np.ndarray, *, tta: AdaptationMode | None = None) -> np.ndarray:
        """Each class's probability at each pixel, as K×H×W float32. More than 2³⁰ values (4 GiB) are refused."""
        pixels = self._to_rgb(image)
        count, height, width = shape = (len(self.classes), *pixels.shape[:2])
        if count * height * width > MAX_PROBABILITIES:
            raise DpclError(
                f"The probabilities of {count} classes at {width}×{height} would take more than the limit of 4 GiB. "
                "Scale the image down, or pass it in parts."
            )
        result = np.empty(shape, np.float32)
        for rows, columns, piece, _ in pieces(self._ensemble, Scene.of_pixels(pixels), self._tta(tta)):
            for index, plane in enumerate(plane for part in piece.planes() for plane in part[0].cpu().numpy()):
                result[index, rows, columns] = plane
        return result

    def _tta(self, mode: AdaptationMode | None) -> Tta:
        return self._context.with_overrides({"tta.mode": mode} if mode else {}).settings.tta

    @without_caller_modes()
    def project(self, image: Image.Image | np.ndarray) -> np.ndarray:
        """The image in the source's style, as H×W×3 bytes. A model without a projector leaves it as it is.

        An average projects as its oldest member does.
        """
        return to_pixels(self._ensemble.members[0].predictor.projection(self._to_rgb(image)))[0]


def _as_command(name: str) -> Callable[[RunMethod[Options]], RunMethod[Options]]:
    """For a method whose keywords are the options of `dpcl NAME`. The run records that command, which resumes it."""

    def decorate(method: RunMethod[Options]) -> RunMethod[Options]:
        @wraps(method)
        def call(self: "Run", /, *arguments: Options.args, **keywords: Options.kwargs) -> dict[str, Any]:
            inspect.signature(method).bind(self, *arguments, **keywords)
            words = [name, *option_words(keywords, name), "--run", str(self._directory.path)]
            if keywords.get("devices", 1) != 1 and int(os.environ.get("WORLD_SIZE", 1)) == 1:
                return result_of(words)
            with keeping_caller_state():
                return method(Run(replace(self._directory, command=("dpcl", *words))), *arguments, **keywords)

        return call

    return decorate


class Run:
    """A run directory. Get one from `open_run`.

    `prepare`, `train` and `evaluate` take their commands' options as keywords, and return what `--json` prints.
    `settings` are those of `--set`, such as {"seg.lr": 0.01}.
    """

    def __init__(self, directory: RunDirectory) -> None:
        self._directory = directory

    @property
    def segmenters(self) -> list[str]:
        """The finished segmenter versions, oldest first."""
        return [version.name for version in finished_versions(self._directory, "seg")]

    def prepare(
        self,
        kind: str,
        path: PathName | None = None,
        *,
        name: str | None = None,
        images: PathName | None = None,
        labels: PathName | None = None,
        classes: Names | None = None,
        encoding: str | Mapping[Any, str | None] | None = None,
        rename: str | Mapping[str, str] | None = None,
        skip_empty: bool = False,
        exif: str | None = None,
        snap: bool = False,
        bands: str | Sequence[int] | None = None,
        split_files: PathName | Sequence[PathName] = (),
        val_share: float | None = None,
        recipe: PathName | None = None,
        settings: Mapping[str, Any] | None = None,
        seed: int | None = None,
        device: str | torch.device | None = None,
        precision: str | None = None,
    ) -> dict[str, Any]:
        """`dpcl prepare`: find, check and index a dataset. `name` is `--as`."""
        files = [split_files] if isinstance(split_files, str | os.PathLike) else split_files
        return calls.prepare(
            self._context_with(recipe, settings, seed, device, precision)({}),
            ["--run", str(self._directory.path)],
            str(kind),
            None if path is None else Path(path),
            name=as_typed(name),
            images=as_typed(images),
            labels=as_typed(labels),
            classes=as_typed(classes),
            encoding=as_typed(encoding),
            rename=as_typed(rename),
            skip_empty=skip_empty,
            exif=exif,
            snap=snap,
            bands=as_typed(bands),
            split_files=[*map(Path, files)],
            val_share=plain(val_share),
        )

    @_as_command("train-seg")
    def train(
        self,
        *,
        backbone: str | None = None,
        weights: PathName | None = None,
        source: Names | None = None,
        steps: int | None = None,
        ssdp: str | None = None,
        minutes: float | None = None,
        start_from: str | None = None,
        tiles: bool | None = None,
        recipe: PathName | None = None,
        settings: Mapping[str, Any] | None = None,
        seed: int | None = None,
        device: str | torch.device | None = None,
        precision: str | None = None,
        devices: int = 1,
    ) -> dict[str, Any]:
        """`dpcl train-seg`: train the segmenter, after any earlier stage that the run lacks.

        `start_from` is `--from`. An interrupt saves a checkpoint, and the same call resumes from it.
        """
        return calls.train_seg(
            self._context_with(recipe, settings, seed, device, precision),
            backbone=backbone,
            weights=as_typed(weights),
            source=as_typed(source),
            steps=plain(steps),
            ssdp=as_typed(ssdp),
            minutes=None if minutes is None else float(minutes),
            start_from=as_typed(start_from),
            tiles=tiles,
        )

    @_as_command("evaluate")
    def evaluate(
        self,
        *,
        targets: Names | None = None,
        tta: AdaptationMode | None = None,
        seg: str | None = None,
        styles: str | None = None,
        protocol: str | None = None,
        limit: int | None = None,
        tiles: bool = False,
        recipe: PathName | None = None,
        settings: Mapping[str, Any] | None = None,
        seed: int | None = None,
        device: str | torch.device | None = None,
        precision: str | None = None,
        devices: int = 1,
    ) -> dict[str, Any]:
        """`dpcl evaluate`: score a segmenter by per-class IoU and mIoU."""
        return calls.evaluate(
            self._context_with(recipe, settings, seed, device, precision),
            targets=as_typed(targets),
            tta=tta,
            seg=as_typed(seg),
            styles=as_typed(styles),
            protocol=protocol,
            limit=plain(limit),
            tiles=tiles,
        )

    def model(self, seg: str | None = None, *, settings: Mapping[str, Any] | None = None) -> Model:
        """The segmenter `seg`, or the newest; "v1+v2" averages several."""
        with keeping_caller_state():
            return Model(choose_ensemble(self._context_with(settings=settings)({}), as_typed(seg)))

    def projector(self, ssdp: str | None = None, *, styles: str | None = None) -> TrainedProjector:
        """The projector `ssdp` with the style centres `styles`, by default the newest. It is on the CPU, in float32."""
        context = self._context_with()({})
        with keeping_caller_state():
            if (version := named_or_newest_projector(context, as_typed(ssdp))) is None:
                raise DpclError(f"The run {context.run.path} has no projector. Train one with `dpcl train-ssdp`.")
            centres = choose_styles(context, version, as_typed(styles))
            loaded = load_projection(version, centres, Compute(torch.device("cpu")), context.settings.predict)
        assert loaded.projector
        return TrainedProjector(loaded.projector, loaded.centres).eval()

    def _context_with(
        self,
        recipe: PathName | None = None,
        settings: Mapping[str, Any] | None = None,
        seed: int | None = None,
        device: str | torch.device | None = None,
        precision: str | None = None,
    ) -> calls.ContextWith:
        assigned = checked_keys(flatten(plain_settings(settings)), "settings")
        shared = {"seed": plain(seed), "runtime.device": as_typed(device), "runtime.precision": precision}

        def context_with(flags: dict[str, Any]) -> Context:
            given = {key: value for key, value in (shared | flags).items() if value is not None}
            return resolve(self._directory, as_typed(recipe), assigned | given)

        return context_with


def open_run(path: PathName, *, create: bool = False) -> Run:
    """The run at `path`. If there is none, `create` starts one.

    Otherwise this raises `DpclError`, as do all calls here for a mistake that the caller can mend.
    """
    directory = RunDirectory.at(Path(path))
    if create:
        directory.create()
    if not directory.exists:
        raise DpclError(f"There is no run at {path}. Check the path, or start one with create=True.")
    return Run(directory)
