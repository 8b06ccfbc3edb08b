"""The decorators that compile loops with Numba."""

from __future__ import annotations

import contextlib
import functools
import pickle
from collections.abc import Callable
from typing import Any

import numba

# Without reference counts and Python's division checks, loops vectorize and compile quickly.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop on first use, and cache it on the disk if that is possible."""
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No cache folder is writable.
        return numba.njit(**_OPTIONS)(function)
    # A full disk or a damaged cache only costs a compilation. Numba has no public way to say so.
    cache = getattr(compiled, "_cache", None)
    for name in ("load_overload", "save_overload") if cache else ():
        setattr(cache, name, functools.partial(_if_possible, getattr(cache, name)))
    return compiled


def _if_possible(use_the_cache: Callable[..., Any], *arguments: Any) -> Any:
    """Use Numba's cache, and return None if the disk or the cache is damaged."""
    with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
        return use_the_cache(*arguments)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel's helper inline, so that the loop around it can be vectorized."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
