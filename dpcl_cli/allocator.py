"""How this process gets memory. On a CPU, faulting in a large tensor's pages costs more than many a layer does."""

import ctypes
import os
import platform

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4


def tune_allocator() -> None:
    """Ask for huge pages, and reuse freed memory in place of handing it back. Call it before torch allocates."""
    if platform.libc_ver()[0] == "glibc":
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_MAX, 0)
        libc.mallopt(M_TRIM_THRESHOLD, 2**31 - 1)
