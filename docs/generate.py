"""Writes the pages that follow from the code: python -m docs.generate"""

import json
from itertools import groupby
from pathlib import Path

from typer.testing import CliRunner

from dpcl_cli.cli.main import app
from dpcl_cli.recipes import DEFAULTS, descriptions

MARKER = "<!-- Below this line, the page is written by `just docs`. -->\n"


def commands() -> str:
    sections = []
    for command in app.registered_commands:
        text = CliRunner().invoke(app, [command.name, "--help"], prog_name="dpcl", terminal_width=116).stdout
        sections.append(f"\n## `{command.name}`\n\n```text\n{text.rstrip()}\n```\n")
    return "".join(sections)


def settings() -> str:
    sections, meanings = [], descriptions()
    for section, keys in groupby(DEFAULTS, lambda key: key.partition(".")[0] if "." in key else ""):
        rows = "".join(f"| `{key}` | `{json.dumps(DEFAULTS[key])}` | {meanings[key]} |\n" for key in keys)
        title = f"`{section}`" if section else "General"
        sections.append(f"\n## {title}\n\n| Setting | Default | Meaning |\n|---|---|---|\n{rows}")
    return "".join(sections)


def pages() -> dict[Path, str]:
    """Each page as it should be."""
    files = {Path(__file__).with_name(f"{write.__name__}.md"): write for write in (commands, settings)}
    return {file: file.read_text().partition(MARKER)[0] + MARKER + write() for file, write in files.items()}


if __name__ == "__main__":
    for file, text in pages().items():
        file.write_text(text)
