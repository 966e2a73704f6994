"""Notices and progress bars. They go to stderr, from the first process only."""

import os
import sys
import warnings
from functools import cache
from importlib import import_module
from typing import NoReturn

from tqdm import tqdm

NOTEBOOK_COLUMNS = 130


def is_main_process() -> bool:
    return os.environ.get("RANK", "0") == "0"


def say(message: str) -> None:
    if is_main_process():
        tqdm.write(message, file=sys.stderr)


@cache
def say_once(message: str) -> None:
    say(message)


def duration(hours: float) -> str:
    return f"{hours:,.1f} hours" if hours >= 1 else f"{60 * hours:.1f} minutes"


def _is_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel.")


if _is_notebook():
    with warnings.catch_warnings(action="ignore"):  # timm imports it, and it asks for widgets that no bar here needs
        import_module("tqdm.auto")


def progress_bar(description: str, total: int, unit: str, done: int = 0, in_si: bool = False) -> "tqdm[NoReturn]":
    """One line of text that redraws itself. In a notebook too, where that needs no widgets and is saved with it."""
    is_notebook = _is_notebook()
    interval = 0.5 if is_notebook else 0.2 if sys.stderr.isatty() else 30  # a cluster's log file keeps every redraw
    return tqdm(
        desc=description,
        total=total,
        initial=done,
        unit=unit,
        unit_scale=in_si,
        file=sys.stderr,
        ncols=NOTEBOOK_COLUMNS if is_notebook else None,
        dynamic_ncols=not is_notebook,
        mininterval=interval,
        maxinterval=max(interval, 10),
        disable=not is_main_process(),
    )
