"""Choosing the trained model that a command uses."""

from dataclasses import dataclass

from dpcl_cli.data.classes import Palette
from dpcl_cli.data.files.bands import Bands
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.data.prepared.tiles import MAX_PIXEL_RATIO
from dpcl_cli.engine.inference.predictor import Predictor
from dpcl_cli.progress import say_once
from dpcl_cli.runs.lineage import find_version
from dpcl_cli.runs.versions import Inputs, Version, finished_versions
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.choosing.model_scale import trained_scale
from dpcl_cli.stages.versions.loading import bands_of, depth_of, load_predictor, palette_of


@dataclass(frozen=True)
class TrainedModel:
    """A segmenter with the centres of its own projector, and the settings to predict with."""

    context: Context
    segmenter: Version
    styles: Version | None

    @property
    def classes(self) -> list[str]:
        return self.segmenter.result["classes"]

    @property
    def palette(self) -> Palette:
        return palette_of(self.segmenter)

    @property
    def depth(self) -> Depth:
        return depth_of(self.segmenter)

    @property
    def bands(self) -> Bands:
        return self.context.settings.predict.bands or bands_of(self.segmenter)

    def warn_of_pixel_size(self, metres: float | None) -> None:
        """If it takes tiles, and would see pixels of this side on the ground at another size than in training."""
        scale, trained_metres = self.context.settings.predict.scale, self.segmenter.result.get("pixel_metres")
        if scale and metres and trained_metres and (trained := trained_scale(self.segmenter)):
            fitting = trained * metres / trained_metres
            if not 1 / MAX_PIXEL_RATIO < fitting / scale < MAX_PIXEL_RATIO:
                say_once(
                    f"Warning: pixels of {metres:.2g} m make things look {scale / fitting:.2g} times as "
                    f"large as in training. Add --set predict.scale={fitting:.3g} to match it."
                )

    @property
    def inputs(self) -> Inputs:
        versions = (self.segmenter.upstream("ssdp"), self.styles, self.segmenter)
        return {version.stage: version.reference for version in versions if version}

    def predictor(self) -> Predictor:
        return load_predictor(self.context, self.segmenter, self.styles)


def find_segmenter(context: Context, name: str | None) -> Version | None:
    """The named segmenter, else the newest that was trained under the recipe in force, else the newest."""
    if name:
        return context.world.on_main(lambda: find_version(context.run, "seg", name))
    versions = finished_versions(context.run, "seg")
    own = [v for v in versions if not context.recipe.is_fallback and v.record["recipe"]["name"] == context.recipe.name]
    return next(reversed(own or versions), None)
