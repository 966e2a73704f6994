"""Failures that the user can mend, and helpers to word them."""

import difflib
import importlib.util
from collections.abc import Iterable


class DpclError(Exception):
    """A mistake or fault whose message names the cause and the cure."""


class OutOfMemory(DpclError):
    """Unlike other errors, this strikes one process of a job without the rest knowing."""


class Stopped(KeyboardInterrupt):
    """A signal ended the work after its state was saved."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    known = list(known)
    if nearest := difflib.get_close_matches(word, known, n=1):
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(known)}." if known else ""


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Stop with the command that installs an optional dependency, if it is missing."""
    if missing := [module for module in modules if importlib.util.find_spec(module) is None]:
        raise DpclError(f"{purpose} needs the '{extra}' extra. Install it with: pip install {' '.join(missing)}")


def is_out_of_memory(error: BaseException) -> bool:
    """Python, CUDA, torch's CPU allocator and OpenCV each say it in their own way."""
    phrases = (
        *("out of memory", "can't allocate memory", "not enough memory", "insufficient memory"),
        *("bad_alloc", "alloc_failed", "unable to find an engine"),  # the last is cuDNN with no room for a workspace
    )
    return isinstance(error, MemoryError) or any(phrase in str(error).lower() for phrase in phrases)
