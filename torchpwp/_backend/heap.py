"""Tune glibc's allocator for the solver's arrays. On other systems these do nothing."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Iterator

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # Options of mallopt.
_LARGEST_KEPT = 32 << 20  # glibc's limit on the blocks that it takes from the heap, on 64 bits.
_SMALLEST_MAPPED = 4 << 20  # A float32 image of 1024 x 1024.
_may_tune = False


def return_free_pages() -> None:
    """Give the heap's free pages back to the system.

    Autograd's small nodes pin freed images in the heap, which then grows with every step.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@functools.cache
def keep_temporaries() -> None:
    """Have temporaries reuse their pages, and not fault them in again at every step.

    glibc keeps blocks up to the size of the largest one freed so far, so free a large one once.
    It is never written to, and takes no memory.
    """
    import numpy as np  # It would slow down `--help`.

    np.empty(_LARGEST_KEPT - (2 << 20), np.uint8)


def claim_the_process() -> None:
    """Allow this process to tune its memory allocator.

    Only the command calls this, since glibc's thresholds can be neither read nor put back.
    """
    global _may_tune
    given = "MALLOC_MMAP_THRESHOLD_" in os.environ or "malloc" in os.environ.get(
        "GLIBC_TUNABLES", ""
    )
    _may_tune = sys.platform == "linux" and hasattr(ctypes.CDLL(None), "mallopt") and not given


def may_avoid_holes() -> bool:
    """Whether `without_holes` has any effect in this process."""
    return _may_tune


@contextlib.contextmanager
def without_holes() -> Iterator[None]:
    """Inside the block, give each array of 4 to 32 MB a memory mapping of its own.

    Such arrays otherwise leave holes in the heap that double a solve's memory. Mapping them costs a
    fifth more time. The block ends where `keep_temporaries` would leave the allocator.
    """
    if not _may_tune:
        yield
        return
    option = ctypes.CDLL(None).mallopt
    option(_TRIM_THRESHOLD, 2 * _LARGEST_KEPT)  # The ratio that glibc itself keeps.
    option(_MMAP_THRESHOLD, _SMALLEST_MAPPED)
    try:
        yield
    finally:
        option(_MMAP_THRESHOLD, _LARGEST_KEPT)
