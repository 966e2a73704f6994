"""Choosing the projector and the centres that a stage builds on, and making them if the run lacks them."""

from collections.abc import Sequence

from dpcl_cli.progress import say
from dpcl_cli.recipes import DEFAULTS
from dpcl_cli.runs.lineage import find_version, styles_of
from dpcl_cli.runs.versions import Version, finished_versions
from dpcl_cli.stages.choosing.source_dataset import open_source
from dpcl_cli.stages.cluster_styles import cluster_styles
from dpcl_cli.stages.shared.plan import Plan, settings_of
from dpcl_cli.stages.train_ssdp import train_ssdp


def named_projector(plan: Plan, name: str) -> Version:
    return plan.world.on_main(lambda: find_version(plan.run, "ssdp", name))


def ensure_projector(plan: Plan, exact: bool = False, resumable: Sequence[Version] = ()) -> Version | None:
    """The projector that `seg.ssdp` names. For `auto`: the newest that suits, or if `exact` the recipe's very one.

    One that a `resumable` segmenter was begun on comes before any newer one.
    """
    name = plan.settings.seg.ssdp
    if name.lower() != "auto":
        return None if name.lower() == "none" else named_projector(plan, name)
    if version := find_projector(plan, open_source(plan).hash, exact, resumable):
        say(f"Using the projector {version}.")
        return version
    if not exact:
        say("The run has no projector for this source and recipe yet, so running train-ssdp first.")
    return train_ssdp(plan)


def find_projector(plan: Plan, source_hash: str, exact: bool, resumable: Sequence[Version] = ()) -> Version | None:
    candidates = [v for v in finished_versions(plan.run, "ssdp") if v.input_hash("source") in (None, source_hash)]
    candidates.sort(key=lambda version: any(seg.input_hash("ssdp") == version.hash for seg in resumable))
    return newest_suitable(plan, candidates, exact)


def ensure_styles(plan: Plan, projector: Version | None, exact: bool = False) -> Version | None:
    """The newest suitable centres of a projector, or None if it uses none."""
    if projector is None or not settings_of(projector).ssdp.restyle:
        return None
    if version := newest_suitable(plan, styles_of(projector), exact):
        return version
    if not exact:
        say(f"{projector} has no such style centres yet, so running cluster-styles first.")
    return cluster_styles(plan, projector)


def newest_suitable(plan: Plan, candidates: list[Version], exact: bool = False) -> Version | None:
    def suits(version: Version) -> bool:
        record, prefix = version.record, f"{version.stage}."
        if exact and "source" in record["inputs"]:  # else it was imported
            return version.has_settings(plan.differences(prefix, "seed"), adjusted=True)
        from_recipe, its_recipe = (
            {key: value for key, value in values.items() if key.startswith(prefix)}
            for values in (plan.recipe.values, record["recipe"]["values"])
        )
        # What was made under this recipe suits it, whatever flags were added then.
        stated = set() if plan.recipe.automatic or from_recipe == its_recipe else {*from_recipe, *its_recipe}
        stated = (stated - {"ssdp.steps", "ssdp.bicubic"}) | {key for key in plan.overrides if key.startswith(prefix)}
        wanted = plan.differences(prefix)
        return all(record["settings"].get(key, DEFAULTS[key]) == wanted.get(key, DEFAULTS[key]) for key in stated)

    return plan.world.on_main(lambda: next((v for v in candidates[::-1] if suits(v) and v.is_whole), None))
