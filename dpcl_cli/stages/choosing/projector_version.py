"""Choosing the projector and the centres that a stage builds on, and making them if the run lacks them."""

from collections.abc import Sequence

from dpcl_cli.recipes import DEFAULTS
from dpcl_cli.runs.lineage import find_version
from dpcl_cli.runs.versions import Version, finished_versions
from dpcl_cli.settings.context import Context


def named_projector(context: Context, name: str) -> Version:
    return context.world.on_main(lambda: find_version(context.run, "ssdp", name))


def find_projector(
    context: Context, source_hash: str, exact: bool, resumable: Sequence[Version] = ()
) -> Version | None:
    candidates = [v for v in finished_versions(context.run, "ssdp") if v.input_hash("source") in (None, source_hash)]
    candidates.sort(key=lambda version: any(seg.input_hash("ssdp") == version.hash for seg in resumable))
    return newest_suitable(context, candidates, exact)


def newest_suitable(context: Context, candidates: list[Version], exact: bool = False) -> Version | None:
    def suits(version: Version) -> bool:
        record, prefix = version.record, f"{version.stage}."
        if exact and "source" in record["inputs"]:  # else it was imported
            return version.has_settings(context.differences(prefix, "seed"), adjusted=True)
        from_recipe, its_recipe = (
            {key: value for key, value in values.items() if key.startswith(prefix)}
            for values in (context.recipe.values, record["recipe"]["values"])
        )
        # What was made under this recipe suits it, whatever flags were added then.
        stated = set() if context.recipe.automatic or from_recipe == its_recipe else {*from_recipe, *its_recipe}
        stated = (stated - {"ssdp.steps", "ssdp.bicubic"}) | {
            key for key in context.overrides if key.startswith(prefix)
        }
        wanted = context.differences(prefix)
        return all(record["settings"].get(key, DEFAULTS[key]) == wanted.get(key, DEFAULTS[key]) for key in stated)

    return context.world.on_main(lambda: next((v for v in candidates[::-1] if suits(v) and v.is_whole), None))
