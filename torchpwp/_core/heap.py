"""Work round two habits of glibc's allocator. Elsewhere these do nothing."""

from __future__ import annotations

import ctypes
import functools
import sys

import torch


def return_free_pages() -> None:
    """Autograd's small nodes pin freed images in the heap, which then grows with every step."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@functools.cache
def keep_temporaries() -> None:
    """Have temporaries reuse their pages, and not fault them in again at every step.

    glibc keeps blocks up to the size of the largest one freed so far, so free a large one once.
    It is never written to, and takes no memory.
    """
    torch.empty(30 << 20, dtype=torch.uint8, device="cpu")
