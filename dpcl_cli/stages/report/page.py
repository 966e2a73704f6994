"""Filling the templates from a run."""

import json
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from dpcl_cli import __version__
from dpcl_cli.data.classes import class_colors
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import STAGES
from dpcl_cli.stages.report.confusion import confusion
from dpcl_cli.stages.report.curves import curves
from dpcl_cli.stages.report.embedding import panels, photo
from dpcl_cli.stages.report.entries import differing_settings, newest_of_each_parent, read_entries

# Pictures are nearly all of the page's size, so only this many evaluations, and sets of centres, get them.
PICTURED_VERSIONS = 4


def render_page(run: Run) -> str:
    entries = read_entries(run)
    by_stage = {stage: [entry for entry in reversed(entries) if entry.stage == stage] for stage in STAGES}
    finished = {stage: [entry for entry in by_stage[stage] if entry.state == "finished"] for stage in STAGES}
    template = _environment().get_template("page.html")
    return template.render(
        name=run.path.resolve().name,
        recipe=(run.recipe or {}).get("name"),
        dpcl_version=__version__,
        datasets=run.datasets(),
        entries=entries,
        by_stage=by_stage,
        finished=finished,
        pictured={stage: newest_of_each_parent(finished[stage], PICTURED_VERSIONS) for stage in ("styles", "eval")},
        pictured_limit=PICTURED_VERSIONS,
    )


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    helpers = (class_colors, confusion, curves, differing_settings, panels, photo)
    environment.globals.update({helper.__name__: helper for helper in helpers})
    environment.filters.update(score=_score, plain=_plain, thousands="{:,}".format)
    return environment


def _score(value: float | None) -> str:
    return "–" if value is None else f"{value:.2f}"


def _plain(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
