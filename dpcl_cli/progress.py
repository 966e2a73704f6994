"""Notices and progress bars. They go to stderr, from the first process only."""

import os
import sys
from functools import cache
from typing import NoReturn

from tqdm import tqdm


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


def progress_bar(description: str, total: int, unit: str, done: int = 0) -> "tqdm[NoReturn]":
    interval = 0.2 if sys.stderr.isatty() else 30  # a cluster's log file keeps every redraw
    return tqdm(
        desc=description,
        total=total,
        initial=done,
        unit=unit,
        file=sys.stderr,
        dynamic_ncols=True,
        mininterval=interval,
        maxinterval=max(interval, 10),
        disable=not is_main_process(),
    )
