"""The `dpcl` executable."""

import io
import sys
from importlib import import_module
from typing import Annotated

import typer

from dpcl_cli import __version__
from dpcl_cli.allocator import tune_allocator
from dpcl_cli.cli.options import app
from dpcl_cli.engine.hardware.launch import leaving_at_once

# Importing a module registers its commands, and this is their order in the help.
for group in ("build", "score", "segment", "describe"):
    import_module(f"dpcl_cli.cli.commands.{group}")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dpcl {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


def main() -> None:
    tune_allocator()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # file names need not be valid text
    with leaving_at_once():
        # Windows leaves wildcards to the program. Those of `prepare` are patterns, which must reach it as typed.
        app(prog_name="dpcl", windows_expand_args=sys.argv[1:2] != ["prepare"])
