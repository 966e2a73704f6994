"""The trained segmenter that `--from` fine-tunes, and the settings that come with it."""

from pathlib import Path

from dpcl_cli.errors import DpclError
from dpcl_cli.recipes import Recipe, Values, values_of
from dpcl_cli.runs.lineage import find_version, version_name_of
from dpcl_cli.runs.versions import Version
from dpcl_cli.settings.context import Context
from dpcl_cli.settings.precedence import START_KEY, for_start
from dpcl_cli.stages.choosing.model_scale import trained_scale
from dpcl_cli.stages.versions.loading import settings_of

NETWORK_KEYS = ("seg.backbone", "seg.decoder", "seg.decoder_width", "seg.detail_width")


def start_of(context: Context) -> Version | None:
    """One of another run is copied in."""
    name = context.settings.seg.start_from
    return None if name == "none" else find_version(context.run, "seg", version_name_of(Path(name)) or name)


def _copied_once(context: Context) -> Version | None:
    """By the first process, while the others wait."""
    return None if context.settings.seg.start_from == "none" else context.world.on_main(lambda: start_of(context))


def with_start_chosen(context: Context) -> Context:
    """The start gets its name in this run, and brings its recipe unless the command has named one."""
    if (start := _copied_once(context)) is None or START_KEY not in context.overrides:
        return context
    _refuse_other_network(context, start)
    return for_start(context.with_overrides({START_KEY: start.name}), Recipe.from_record(start.record["recipe"]))


def with_start_network(context: Context) -> Context:
    """Whatever the recipe says, the network is the start's. So is the projector, unless the command names one."""
    if (start := _copied_once(context)) is None:
        return context
    _refuse_other_network(context, start)
    network = network_values(start)
    if context.settings.seg.ssdp.lower() != "auto" and context.recipe.values.get(START_KEY):
        del network["seg.ssdp"]
    takes_tiles = context.overrides.get("seg.tiles", settings_of(start).seg.tiles or context.settings.seg.tiles)
    if takes_tiles and not context.recipe.is_plan:  # a plan has taken these over already
        network |= tile_values(start)
    return context.with_overrides(network | context.overrides)


def tile_values(start: Version) -> Values:
    """The start's factor, since its height would shrink a new source of larger tiles."""
    scale = trained_scale(start)
    return {"seg.tiles": True} | ({"seg.crop.height": None, "seg.crop.scale": scale} if scale else {})


def network_values(start: Version) -> Values:
    own, projector = values_of(settings_of(start)), start.upstream("ssdp")
    is_windowed = start.record.get("blueprint", {}).get("window")
    keys = (*NETWORK_KEYS, "seg.projected_crops", *(["seg.crop.size"] if is_windowed else []))
    return {key: own[key] for key in keys} | {"seg.ssdp": projector.name if projector else "none"}


def _refuse_other_network(context: Context, start: Version) -> None:
    if "seg.weights" in context.overrides:
        raise DpclError(f"--from starts from the weights of {start}. Leave out --weights, or --from.")
    asked, own = values_of(context.settings), network_values(start)
    for key in own.keys() & context.overrides.keys() - {"seg.ssdp", "seg.projected_crops"}:
        if asked[key] != own[key]:
            raise DpclError(
                f"--from keeps the network of {start}, whose {key} is {own[key]} and not {asked[key]}. Leave out "
                "that setting. To use a different network, train it on drafts from `dpcl predict --format masks`."
            )
