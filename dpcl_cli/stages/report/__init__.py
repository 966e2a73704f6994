"""One self-contained HTML page about a run. It needs only the run directory, and no torch."""

from pathlib import Path

from dpcl_cli.errors import require_extra
from dpcl_cli.runs.files import write_text
from dpcl_cli.runs.run import Run

FILE_NAME = "report.html"


def report(run: Run, out: Path | None) -> dict[str, str]:
    """`out` is a file or an existing folder; by default, the run's own."""
    require_extra("report", "The report", "matplotlib")
    from dpcl_cli.stages.report.page import render_page

    out = (out or run.path).expanduser()
    path = out / FILE_NAME if out.is_dir() else out
    write_text(path, render_page(run))
    return {"path": str(path)}
