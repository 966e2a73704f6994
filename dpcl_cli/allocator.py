"""How this process gets memory. On a CPU, faulting in a large tensor's pages costs more than many a layer does."""

import ctypes
import os
import platform
import threading

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4
DEFAULT_MMAP_MAX = 65536

_is_tuned = threading.Event()  # never in a program that uses the Python interface


def tune_allocator() -> None:
    """Ask for huge pages, and reuse freed memory in place of handing it back. Call it before torch allocates."""
    if _set_option(M_MMAP_MAX, 0) and _set_option(M_TRIM_THRESHOLD, 2**31 - 1):
        _is_tuned.set()
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


def hand_back_large_blocks() -> None:
    """From now on. With blocks of a gigabyte, the gaps that reuse leaves between them would add to the peak."""
    if _is_tuned.is_set():
        _set_option(M_MMAP_MAX, DEFAULT_MMAP_MAX)


def _set_option(option: int, value: int) -> bool:
    return platform.libc_ver()[0] == "glibc" and bool(ctypes.CDLL(None).mallopt(option, value))
