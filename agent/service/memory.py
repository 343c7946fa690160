"""Keeping the process's memory to what it uses."""

import asyncio
import ctypes
import gc
import mmap
import re
from contextlib import suppress
from pathlib import Path

TRIM_PERIOD = 60.0  # seconds
_M_ARENA_MAX = -8  # of malloc.h
# In /proc/self/smaps: a read-only part of LLVM's library, with no page that differs from the file.
_LLVM = re.compile(
    rb"^(\w+)-(\w+) r-.p .*/libllvmlite\.so\n(?:[A-Z]\w+: .*\n)*?Anonymous: +0 kB", re.MULTILINE
)


def use_one_heap() -> None:
    """Before any thread starts. glibc would give each its own, and never give back all of it."""
    with suppress(AttributeError, OSError):  # another C library
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def settle() -> None:
    """After loading. The collector must skip what lives for ever, or it would stall a frame."""
    gc.freeze()
    gc.set_threshold(50_000)
    give_back()
    _let_go_of_llvm()


def give_back() -> None:
    """After a burst of work. glibc keeps what was freed."""
    with suppress(AttributeError, OSError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


async def keep_lean() -> None:
    """Refits and saves leave freed memory behind."""
    while True:
        await asyncio.sleep(TRIM_PERIOD)
        give_back()


def _let_go_of_llvm() -> None:
    """Once the kernels are loaded, its 70 MB of code lie idle. Linux maps them again if need be."""
    with suppress(AttributeError, OSError):  # another system
        for span in _LLVM.findall(Path("/proc/self/smaps").read_bytes()):
            start, end = (int(address, 16) for address in span)
            pages = ctypes.c_void_p(start), ctypes.c_size_t(end - start)
            ctypes.CDLL(None).madvise(*pages, mmap.MADV_DONTNEED)
