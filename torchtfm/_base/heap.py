"""Gives freed memory back to the system, for work that has a budget."""

import ctypes
import sys


def release_freed_memory() -> None:
    """Under glibc, a few small arrays that live on can pin hundreds of freed megabytes."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
