"""Failures that the user can mend, and helpers to word them."""

import difflib
import importlib.util
import re
import signal
from collections.abc import Iterable, Sequence

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGBREAK") if hasattr(signal, name)]
SHARED = "Every process of the job raises this."
NOTHING_LOST = "What was saved before is intact, and the same command continues from there."
NCCL_CURE = (
    "Set NCCL_SOCKET_IFNAME to the interface that links the machines, or try NCCL_P2P_DISABLE=1 and NCCL_IB_DISABLE=1. "
    "NCCL_DEBUG=INFO shows more."
)


class DpclError(Exception):
    """A mistake or fault whose message names the cause and the cure."""


class LoneError(DpclError):
    """Unlike other errors, this strikes one process of a job without the rest knowing."""


class Stopped(KeyboardInterrupt):
    """A signal ended the work after its state was saved."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` may be a misspelling of."""
    return next(iter(difflib.get_close_matches(word, list(known), n=1)), None)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    known = list(known)
    if meant := nearest(word, known):
        return f"Did you mean '{meant}'?"
    return f"Choose from: {', '.join(known)}." if known else ""


def first_few(words: Sequence[str], limit: int) -> str:
    shown = ", ".join(words[:limit])
    return f"{shown} and {len(words) - limit} more" if len(words) > limit else shown


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Stop with the command that installs an optional dependency, if it is missing."""
    if missing := [module for module in modules if importlib.util.find_spec(module) is None]:
        raise DpclError(f"{purpose} needs the '{extra}' extra. Install it with: pip install {' '.join(missing)}")


def is_out_of_memory(error: BaseException) -> bool:
    """Python, CUDA, Metal, torch's CPU allocator and OpenCV each say it in their own way."""
    phrases = (
        *("out of memory", "can't allocate memory", "not enough memory", "insufficient memory"),
        *("bad_alloc", "alloc_failed", "invalid buffer size"),
    )
    return isinstance(error, MemoryError) or any(phrase in str(error).lower() for phrase in phrases)


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]


def device_fault(error: BaseException, activity: str, memory_cure: str) -> str | None:
    """The message for a lack of memory or a fault of a GPU's libraries, with the original. None for other errors."""
    text, original = str(error).lower(), first_line(error)
    if is_out_of_memory(error):
        return f"Out of memory{activity} ({original}). {memory_cure}"
    if "unable to find an engine" in text or "cudnn version" in text or "cudnn_status" in text:
        return (
            f"cuDNN failed{activity} ({original}). Most often a cuDNN other than torch's was loaded: take it out "
            "of LD_LIBRARY_PATH, or unload the cluster's cuda and cudnn modules. "
            f"If `nvidia-smi` shows that memory is short instead: {memory_cure}"
        )
    if "nccl" in text:
        return f"NCCL failed{activity} ({original}). {NCCL_CURE}"
    if re.search(r"\bmps\b", text):
        return f"Apple's GPU failed{activity} ({original}). Use --device cpu."
    if "no kernel image" in text:
        return f"This torch has no code for this GPU ({original}). `dpcl check` names the build to install."
    return None
