"""Choosing the projector and the centres that a stage builds on."""

from collections.abc import Sequence

from dpcl_cli.runs.lineage import find_version
from dpcl_cli.runs.versions import Version, finished_versions
from dpcl_cli.settings.context import Context
from dpcl_cli.settings.precedence import suits


def named_projector(context: Context, name: str) -> Version:
    return context.world.on_main(lambda: find_version(context.run, "ssdp", name))


def named_or_newest_projector(context: Context, name: str | None) -> Version | None:
    return named_projector(context, name) if name else next(reversed(finished_versions(context.run, "ssdp")), None)


def find_projector(context: Context, source_hash: str, resumable: Sequence[Version] = ()) -> Version | None:
    candidates = [v for v in finished_versions(context.run, "ssdp") if v.input_hash("source") in (None, source_hash)]
    candidates.sort(key=lambda version: any(seg.input_hash("ssdp") == version.hash for seg in resumable))
    return newest_suitable(context, candidates)


def newest_suitable(context: Context, candidates: list[Version]) -> Version | None:
    suitable = (version for version in reversed(candidates) if suits(context, version) and version.is_whole)
    return context.world.on_main(lambda: next(suitable, None))
