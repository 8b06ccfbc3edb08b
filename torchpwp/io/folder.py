"""A folder, or a pattern such as view_*.tif, as one array with a file for each frame."""

from __future__ import annotations

import contextlib
import dataclasses
import fnmatch
import glob
import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from torchpwp._backend.diagnostic import once_each
from torchpwp.io.source import Index, Source

Opener = Callable[[Path, str | None, contextlib.ExitStack], Source]
DIGITS = "[0-9]**"  # In a pattern of our own, a number and nothing else.
_CACHED_BYTES = 256 << 20  # A round budget for the detector rows that are read ahead.


def is_pattern(path: Path) -> bool:
    return not path.exists() and glob.has_magic(str(path))


def members(path: Path, wanted: Callable[[Path], bool]) -> list[Path]:
    """In natural order: view_2 comes before view_10."""
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))
    if DIGITS in path.name:
        start, _, end = path.name.partition(DIGITS)
        exact = fnmatch.translate(start)[:-2] + r"\d+" + re.escape(end)
        found = (file for file in found if re.fullmatch(exact, file.name))
    return sorted(
        (file for file in found if not file.name.startswith(".") and wanted(file)),
        key=lambda file: [
            int(p) if i % 2 else p.lower() for i, p in enumerate(re.split(r"(\d+)", str(file)))
        ],
    )


def stacked(paths: list[Path], name: str | None, open_one: Opener) -> Source:
    """Every header is checked now. Only one file is open at a time."""

    def header(path: Path) -> Source:
        with contextlib.ExitStack() as files:
            return open_one(path, name, files)

    headers = [header(path) for path in paths]
    shapes = [frame.shape for frame in headers]
    shape = max(set(shapes), key=lambda found: (shapes.count(found), found == shapes[0]))
    for path, found in zip(paths, shapes, strict=True):
        if found != shape:
            raise ValueError(f"{path} has shape {found}, but the files beside it have {shape}")
    dtype = np.result_type(*{frame.dtype for frame in headers})

    def gather(chosen: list[Path], index: Index) -> np.ndarray:
        parts = []
        for path in chosen:
            with contextlib.ExitStack() as files:
                parts.append(open_one(path, name, files).read(index))
        return np.stack(parts, dtype=np.result_type(dtype, *{part.dtype for part in parts}))

    # A scan is read one detector row at a time, and opening every file for each would be slow.
    rows = max(1, _CACHED_BYTES // (len(paths) * math.prod(shape[1:]) * dtype.itemsize))
    cache: dict[int, np.ndarray] = {}

    def read(index: Index) -> np.ndarray:
        frames, *inner = index
        if isinstance(frames, int):
            return gather([paths[frames]], tuple(inner))[0]
        if not isinstance(row := inner[0], int):
            return gather(paths[frames], tuple(inner))
        if not any(0 <= row - start < rows for start in cache):
            cache.clear()
            cache[row] = gather(paths, (slice(row, row + rows), *[slice(None)] * (len(shape) - 1)))
        ((start, block),) = cache.items()
        return block[(frames, row - start, *inner[1:])]

    first = headers[0]
    axes = "I" + first.axes if first.axes else ""
    return dataclasses.replace(
        first,
        shape=(len(paths), *shape),
        dtype=dtype,
        read=read,
        axes=axes,
        notes=tuple(once_each(note for frame in headers for note in frame.notes)),
        companions={},
        streams=True,
        one_file_each=True,
    )
