"""Keeping the process's memory to what it uses."""

import ctypes
import gc
from contextlib import suppress


def settle() -> None:
    """Hide what lives for ever from the collector, whose full pass would stall a frame."""
    gc.freeze()
    gc.set_threshold(50_000)


def give_back() -> None:
    """After a burst of work. glibc keeps what was freed, and for each thread apart."""
    with suppress(AttributeError, OSError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)
