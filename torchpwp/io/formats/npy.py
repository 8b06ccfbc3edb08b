"""NPY and NPZ. Pickles are never loaded."""

from __future__ import annotations

import contextlib
import functools
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from torchpwp.io.source import Result, Source, check_length, pick


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Open an NPY file, or one array of an NPZ file."""
    if path.suffix.lower() == ".npz":
        return _archive(files.enter_context(zipfile.ZipFile(path)), name)
    with path.open("rb") as file:
        shape, dtype = _header(file)
        check_length(path.stat().st_size - file.tell(), shape, dtype)
    # Mapping the file anew for each read lets go of the pages read so far.
    return Source(
        shape, dtype, lambda index: np.array(np.load(path, "r", allow_pickle=False)[index])
    )


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Read an array's shape and type."""
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def _archive(archive: zipfile.ZipFile, name: str | None) -> Source:
    """Open one array of an NPZ file, which is loaded whole on the first read."""
    members = [member for member in archive.namelist() if member.endswith(".npy")]
    headers = {member[:-4]: _header(archive.open(member)) for member in members}
    chosen = pick({key: shape for key, (shape, _) in headers.items()}, name)
    check_length(archive.getinfo(f"{chosen}.npy").file_size, *headers[chosen])
    load = functools.cache(
        lambda: npy.read_array(archive.open(f"{chosen}.npy"), allow_pickle=False)
    )
    return Source(*headers[chosen], lambda index: load()[index], streams=False)


def write(path: Path, result: Result) -> None:
    """Write an NPY file, block by block."""
    with path.open("wb") as file:
        npy.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": result.shape}
        )
        for block in result.blocks:
            file.write(block.astype("<f4").tobytes())
