"""Open and write arrays, by the file's suffix or else its content."""

from __future__ import annotations

import contextlib
import dataclasses
import gzip
import importlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchpwp._backend.messages import from_formats
from torchpwp.io import folder, units
from torchpwp.io.source import Index, Result, Source

_MOST_PLANES, _MOST_VALUES = 10**6, 10**12
_FITS = (".fits", ".fit", ".fts")
_WRITTEN = {
    "tiff": (".tif", ".tiff"),
    "npy": (".npy",),
    "fits": _FITS,
    "hdf5": (".h5", ".hdf5", ".hdf"),
    "zarr": (".zarr",),
    "mrc": (".mrc",),
    "nifti": (".nii", ".nii.gz"),
}
_READ = {
    "tiff": (*_WRITTEN["tiff"], ".btf", ".lsm"),
    "png": (".png",),
    "npy": (".npy", ".npz"),
    "fits": (*_FITS, *(f"{suffix}.gz" for suffix in _FITS), ".fz"),
    "hdf5": (*_WRITTEN["hdf5"], ".nxs", ".nx", ".nexus"),
    "mrc": (".mrc", ".mrcs", ".st", ".ali"),
    "nifti": _WRITTEN["nifti"],
    "matlab": (".mat",),
    "czi": (".czi",),
    "nd2": (".nd2",),
    "lif": (".lif",),
    "dm": (".dm3", ".dm4"),
    "zarr": (".zarr",),
}
# The formats that can refer to other files, and the module whose `linked` lists those.
_LINKING = {"tiff": "tiff", "hdf5": "hdf5", "matlab": "hdf5", "mrc": "mrc", "zarr": "zarr"}
# The formats that need the `formats` extra, and the library of each.
_OPTIONAL = {
    "fits": "astropy",
    "mrc": "mrcfile",
    "nifti": "nibabel",
    "zarr": "zarr",
    "czi": "pylibCZIrw.czi",
    "nd2": "nd2",
    "lif": "liffile",
    "dm": "ncempy.io.dm",
}


def _by_suffix(path: Path, formats: dict[str, tuple[str, ...]]) -> str:
    name = path.name.lower()
    return next((kind for kind, suffixes in formats.items() if name.endswith(suffixes)), "")


def _module(kind: str) -> Any:
    return importlib.import_module(f"torchpwp.io.formats.{kind}")


def _format(path: Path, formats: dict[str, tuple[str, ...]], verb: str) -> Any:
    if kind := _by_suffix(path, formats) or (verb == "read" and _by_content(path)):
        if kind in _OPTIONAL:
            from_formats(_OPTIONAL[kind])
        return _module(kind)
    known = ", ".join(suffixes[0] for suffixes in formats.values())
    raise ValueError(f"cannot {verb} {path}: its suffix is not one of {known}")


def _by_content(path: Path) -> str:
    """X-ray missions name their FITS files .img, .evt and much else."""
    if path.is_dir():
        marks = ".zgroup", ".zarray", "zarr.json"
        return "zarr" if any((path / name).exists() for name in marks) else ""
    with (
        contextlib.suppress(OSError, EOFError),
        (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file,
    ):
        return "fits" if file.read(9) == b"SIMPLE  =" else ""
    return ""


def is_array_file(path: Path) -> bool:
    return path.is_file() and bool(_by_suffix(path, _READ))


def paths_read(path: Path) -> list[Path]:
    """All that an input reads, by any link: absolute paths that exist, in a fixed order.

    A folder among them is a store, all of which belongs to the input. A damaged input gives what
    could be found, and its error is left to `open_array`.
    """
    found = set()
    for member in [path] if path.is_file() or _by_content(path) else _members(path):
        found.add(member := member.absolute())
        if kind := _LINKING.get("zarr" if member.is_dir() else _by_suffix(member, _READ)):
            with contextlib.suppress(Exception):
                found.update(other.absolute() for other in _module(kind).linked(member))
    return sorted(filter(os.path.exists, found), key=str)


def _members(path: Path) -> list[Path]:
    return folder.members(path, is_array_file)


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Each library has its own errors for a damaged file."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        raise ValueError(f"cannot read {path}: {error or type(error).__name__}") from None


def open_array(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Read the header only. The source can be read until `files` closes."""
    if (path.is_dir() and not _by_content(path)) or folder.is_pattern(path):
        if not (paths := _members(path)):
            raise ValueError(f"{path} holds no image or array files")
        return folder.stacked(paths, name, open_array)
    reader = _format(path, _READ, "read")
    with _blaming(path):
        if name is not None and path.suffix.lower() in (".npy", ".png", *_READ["mrc"]):
            raise ValueError(f"it holds a single array, and none named {name!r}")
        source = reader.read(path, name, files)
        if source.dtype.hasobject:
            raise ValueError("it holds pickled Python objects, which are never loaded")
        if source.dtype.kind not in "biuf":
            raise ValueError(f"it holds {source.dtype} values, not real numbers")
        if 0 in source.shape:
            raise ValueError(f"its array is empty, with shape {source.shape}")
        # The file may not say which axes are a plane's.
        planes = max(math.prod(sorted(source.shape)[:-2]), max(source.shape[:-2], default=1))
        if planes > _MOST_PLANES or math.prod(source.shape) > _MOST_VALUES:
            raise ValueError(
                f"its header claims the shape {source.shape}, past the limit of a million planes "
                "or 10¹² values"
            )

    def blamed(inner: Source) -> Source:
        def read(index: Index) -> np.ndarray:
            with _blaming(path):
                return inner.read(index)

        companions = {role: blamed(other) for role, other in inner.companions.items()}
        return dataclasses.replace(inner, read=read, companions=companions)

    return blamed(source)


def check_writable_type(path: Path) -> None:
    """Raise if the suffix names no format that we write, or one whose library is missing."""
    _format(path, _WRITTEN, "write")


def check_fits(path: Path, shape: tuple[int, ...], axes: str) -> None:
    """Raise if the format cannot hold such a result."""
    if check := getattr(_format(path, _WRITTEN, "write"), "check", None):
        try:
            check(shape, axes)
        except ValueError as error:
            raise ValueError(f"cannot write {path}: {error}; use .h5 or .npy") from None


def write_array(path: Path, temporary: Path, result: Result) -> None:
    """Write to `temporary`, in the format of `path`."""
    given = result.metadata
    metadata = dataclasses.replace(
        given,
        ome=given.ome or path.stem.lower().endswith(".ome"),
        unit=units.in_ascii(given.unit),
        channels=tuple("".join(filter(str.isprintable, name)) for name in given.channels),
    )
    result = result._replace(metadata=metadata)
    packed = {"packed": True} if path.suffix.lower() == ".gz" else {}
    _format(path, _WRITTEN, "write").write(temporary, result, **packed)
