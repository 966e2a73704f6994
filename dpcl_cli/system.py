"""What differs between Linux, macOS and Windows."""

import os
import re
import shlex
import signal
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")

BUSY_PAUSES = (0.01, 0.03, 0.1, 0.3, 1, 3)  # in seconds
_DEVICE_NAME = re.compile(r"(con|prn|aux|nul|(com|lpt)[0-9¹²³]) *(\..*)?", re.IGNORECASE)


def is_windows() -> bool:
    return sys.platform == "win32"


def peak_memory_bytes() -> int:
    """Of this process so far."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def ask_to_stop() -> None:
    """Have this process save and exit, from any of its threads."""
    if is_windows():
        signal.raise_signal(signal.SIGTERM)  # `os.kill` would end it on the spot
    else:
        os.kill(os.getpid(), signal.SIGTERM)


def wait_for_parent(pid: int) -> None:
    """Returns once the process that started this one has ended."""
    if sys.platform == "win32":  # where an orphan keeps its parent's id, and a venv's launcher stands in between
        import psutil

        with suppress(psutil.NoSuchProcess):
            psutil.Process(pid).wait()
    else:
        while os.getppid() == pid:
            time.sleep(0.2)


def when_not_busy(operation: Callable[[], Result]) -> Result:
    """Windows cannot rename, replace or delete a file while a reader or a virus scanner has it open."""
    for pause in BUSY_PAUSES if is_windows() else ():
        with suppress(PermissionError):
            return operation()
        time.sleep(pause)
    return operation()


def is_reserved_name(name: str) -> bool:
    """Whether this system takes a file's name for a device."""
    return is_windows() and bool(_DEVICE_NAME.fullmatch(name))


def relative_path(path: str | Path, root: Path) -> str:
    """With forward slashes. A path on another drive than `root` has only its absolute form."""
    try:
        return os.path.relpath(path, root).replace(os.sep, "/")
    except ValueError:
        return os.path.abspath(path).replace(os.sep, "/")  # noqa: PTH100 - like `relpath`, it keeps links


def shell_line(words: Iterable[str]) -> str:
    """A command for the user to paste."""
    return " ".join(map(_quoted_for_windows, words)) if is_windows() else shlex.join(words)


def _quoted_for_windows(word: str) -> str:
    """cmd.exe knows only double quotes, which PowerShell takes too. Backslashes count as escapes only before one."""
    if re.fullmatch(r"[\w+=:./\\-]+", word):
        return word
    escaped = re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', r"\"")
    return f'"{escaped}"'
