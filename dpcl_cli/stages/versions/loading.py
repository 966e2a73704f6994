"""Finished versions as networks."""

from dpcl_cli.config import Predict, Settings
from dpcl_cli.data.classes import Palette
from dpcl_cli.data.files.bands import Bands
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.inference.predictor import Predictor, Projection
from dpcl_cli.engine.weights.checkpoints import read_tensors
from dpcl_cli.engine.weights.networks import build_projector, build_segmenter, build_trunk
from dpcl_cli.method.style import Style
from dpcl_cli.models.projectors import Projector
from dpcl_cli.models.segmenter import Segmenter
from dpcl_cli.recipes import DEFAULTS, settings_from
from dpcl_cli.runs.versions import CENTRES, WEIGHTS, Version
from dpcl_cli.settings.context import Context


def load_projector(version: Version, compute: Compute) -> Projector:
    projector = build_projector(settings_of(version).ssdp)
    projector.load_state_dict(read_tensors(version.file(WEIGHTS)))
    return compute.place_frozen(projector)


def load_projection(
    projector: Version | None, styles: Version | None, compute: Compute, settings: Predict
) -> Projection:
    centres = None
    if styles:
        centres = Style(**{name: rows.to(compute.device) for name, rows in read_tensors(styles.file(CENTRES)).items()})
    return Projection(load_projector(projector, compute) if projector else None, centres, compute, settings.max_pixels)


def load_segmenter(version: Version) -> Segmenter:
    settings, projected = settings_of(version).seg, "ssdp" in version.record["inputs"]
    trunk = build_trunk(settings, False, version.record)
    segmenter = build_segmenter(trunk, settings, len(version.result["classes"]), projected)
    segmenter.load_state_dict(read_tensors(version.file(WEIGHTS)))
    return segmenter


def load_predictor(context: Context, segmenter: Version, styles: Version | None) -> Predictor:
    settings = context.settings.predict
    if context.settings.protocol == "paper":
        settings = settings.model_copy(update={"flip": False})
    projection = load_projection(segmenter.upstream("ssdp"), styles, context.world.compute, settings)
    return Predictor(projection, load_segmenter(segmenter), settings, context.settings.seed)


def settings_of(version: Version) -> Settings:
    """The settings that a version was made with, as far as they shape it."""
    return settings_from({key: value for key, value in version.record["settings"].items() if key in DEFAULTS})


def palette_of(segmenter: Version) -> Palette:
    result = segmenter.result
    return Palette(result["classes"], result.get("colors", {}), result.get("spellings", {}))


def bands_of(version: Version) -> Bands:
    """Those that a projector or a segmenter was trained on."""
    return tuple(version.result.get("bands", ())) or None


def depth_of(version: Version) -> Depth:
    """How the source of a projector or a segmenter had its images beyond 8 bits read."""
    depth = version.result.get("depth", "full")
    return (depth[0], depth[1]) if isinstance(depth, list) else depth
