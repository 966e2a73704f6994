"""A stand-in for Windows: what it lacks, and what its file system refuses. Only dpcl sees it, not the libraries."""

import errno
import os
import re
import signal
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

PEAK_BYTES = 1_234_000_000
POSIX_ONLY = {
    signal: ("SIGKILL", "SIGUSR1", "SIGHUP", "SIGALRM", "SIGPIPE", "pthread_kill"),
    os: ("sched_getaffinity", "fork", "killpg", "setsid", "symlink"),
}


def open_files():
    """This process's, whether by a descriptor or by a memory map."""
    names = {line.split(None, 5)[-1] for line in Path("/proc/self/maps").read_text().splitlines()}
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            names.add(str(descriptor.readlink()))
    return names


def refuse_as_windows(root, event, arguments):
    """An audit hook, for the files below `root`."""
    if event not in ("open", "os.rename", "os.remove", "os.mkdir") or isinstance(arguments[0], int):
        return
    for path in (Path(os.fsdecode(each)).absolute() for each in arguments[: 2 if event == "os.rename" else 1]):
        if not path.is_relative_to(root) or path.suffix == ".lock":  # filelock has code of its own for Windows
            continue
        if re.search(r'[<>:"|?*\\]|[ .]$', path.name):
            raise OSError(errno.EINVAL, "Invalid argument", str(path))
        if event == "open":
            is_refused = path.is_dir() and sys._getframe(2).f_globals["__name__"].startswith("dpcl_cli")
        else:
            is_refused = event != "os.mkdir" and any(f"{name}/".startswith(f"{path}/") for name in open_files())
        if is_refused:
            raise PermissionError(errno.EACCES, "Permission denied", str(path))


def become_windows(root):
    """For good, so call it in a process of its own. dpcl is then imported anew."""
    import timm.layers  # noqa: F401 - like the libraries that are loaded already, it has a build for Windows

    for name in [name for name in sys.modules if name.startswith("dpcl_cli")]:
        del sys.modules[name]
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(peak_wset=PEAK_BYTES))
    sys.modules.update(dict.fromkeys(("resource", "fcntl", "termios", "pwd", "grp")))
    sys.modules["psutil"] = SimpleNamespace(Process=lambda: process, __spec__=sys.__spec__)
    for module, names in POSIX_ONLY.items():
        for name in names:
            delattr(module, name)
    sys.stdout = os.fdopen(1, "w", 1, "cp1252")  # as when they are sent to a file
    sys.stderr = os.fdopen(2, "w", 1, "cp1252", "backslashreplace")
    sys.addaudithook(lambda event, arguments: refuse_as_windows(root, event, arguments))

    from dpcl_cli import system

    system.sys = SimpleNamespace(platform="win32")
