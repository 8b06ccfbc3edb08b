"""Decide when compiled loops apply, and run them on PyTorch's threads. Numba is not imported."""

from __future__ import annotations

import contextlib
import contextvars
import ctypes
import functools
import math
import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.modes import is_ordinary, tracing, transformed

Tensors = tuple[Tensor, ...]

# Below this many multiply-adds or so, waking a thread costs more than it saves.
_WORK_PER_THREAD = 750_000
# From this many bytes on, blocks are NumPy's. A freed one of PyTorch's is too small for the next
# of its size, which must be aligned within it. And NumPy asks for huge pages, which fault less.
_WORTH_RECYCLING = 1 << 19
_spares = contextvars.ContextVar[dict[int, list[np.ndarray]] | None]("spares", default=None)
_CACHE_LINE = 64  # In bytes, on x86.
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def can_compile(*tensors: Tensor) -> bool:
    """Whether kernels are on, and all the tensors are ordinary ones on the CPU."""
    wanted = os.environ.get("TORCHPWP_KERNELS") != "0"
    return wanted and all(tensor.is_cpu for tensor in tensors) and is_ordinary(*tensors)


def can_fuse(*tensors: Tensor) -> bool:
    """Whether a fused step can run. It has a backward pass, but no forward mode or `vmap` rule."""
    return can_compile(*tensors) and not transformed()


def array(tensor: Tensor) -> np.ndarray:
    """Return a tensor's values as a contiguous array, without a copy if possible."""
    return np.ascontiguousarray(tensor.numpy(force=True))


def scratch(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Like `np.empty`, but starting on a cache line, so that no vector straddles two."""
    return _aligned(_block(math.prod(shape) * dtype.itemsize), shape, dtype)


def _block(size: int) -> np.ndarray:
    """Return `size` bytes, with room to align them."""
    return np.empty(size + _CACHE_LINE, np.uint8)


def _aligned(block: np.ndarray, shape: Sequence[int], dtype: np.dtype | str) -> np.ndarray:
    """Return an array that starts on the block's first cache line."""
    start = -ctypes.addressof(ctypes.c_char.from_buffer(block.data)) % _CACHE_LINE
    return np.ndarray(shape, dtype, block, start)


def scratch_lines(count: int, like: np.ndarray) -> np.ndarray:
    """Return `count` scratch rows of whole cache lines, each longer than a row of `like`."""
    floats = _CACHE_LINE // 4
    return scratch((count, (like.shape[-1] // floats + 1) * floats), like.dtype)


def blank(
    like: Tensor, shape: Sequence[int] | None = None, dtype: torch.dtype | None = None
) -> Tensor:
    """Return an empty tensor like `like`. Under `recycling`, a large one reuses a freed block."""
    shape, dtype = shape or like.shape, dtype or like.dtype
    size, spares = math.prod(shape) * dtype.itemsize, _spares.get()
    if not like.is_cpu or size < _WORTH_RECYCLING:
        return like.new_empty(shape, dtype=dtype)
    free = [] if spares is None else spares.setdefault(size, [])
    block = free.pop() if free else _block(size)
    values = _aligned(block, shape, str(dtype).removeprefix("torch."))
    if spares is not None:
        weakref.finalize(values, _give_back, spares, block)
    return torch.from_numpy(values)


def _give_back(spares: dict[int, list[np.ndarray]], block: np.ndarray) -> None:
    """Put a freed block among the spares, if `recycling` is still on."""
    spares.get(len(block) - _CACHE_LINE, []).append(block)


@contextlib.contextmanager
def recycling() -> Iterator[None]:
    """Meanwhile `blank` reuses the large blocks that are freed, which saves faulting them in."""
    if tracing() or torch.is_grad_enabled():
        yield
        return
    spares: dict[int, list[np.ndarray]] = {}
    token = _spares.set(spares)
    try:
        yield
    finally:
        _spares.reset(token)
        spares.clear()


def thread_count(size: int, work: int) -> int:
    """Return how many threads are worth waking for `work` multiply-adds in `size` parts."""
    return max(1, min(torch.get_num_threads(), size, work // _WORK_PER_THREAD))


def run_ranges(task: Callable[[int, int], None], size: int, work: int, ranges: int = 0) -> None:
    """Call `task(start, stop)` on disjoint ranges that cover `range(size)`.

    `work` is a rough count of its multiply-adds, which only sets the number of threads. With more
    `ranges` than threads, a faster core takes more of them.
    """
    threads = thread_count(size, work)
    if threads == 1:
        task(0, size)
        return
    ranges = ranges or threads
    pending = iter([(size * i // ranges, size * (i + 1) // ranges) for i in range(ranges)])
    errors: list[BaseException] = []

    def drain(_: object) -> None:
        try:
            for start, stop in pending:
                task(start, stop)
        except BaseException as error:  # It cannot cross the C stack.
            errors.append(error)

    if (parallel := _openmp_parallel()) is not None:
        parallel(_Callback(drain), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(drain, range(threads)))
    if errors:
        raise errors[0]


@functools.cache
def _openmp_parallel() -> Any:
    """Return the entry to PyTorch's own OpenMP pool, or None if it has none.

    Its idle workers spin, so a second pool would compete with them for the cores.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel
