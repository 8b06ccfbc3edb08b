"""Open and write arrays, by the file's suffix or else its content.

A folder, or a pattern such as view_*.tif, is one array with a file for each frame.
"""

from __future__ import annotations

import contextlib
import dataclasses
import fnmatch
import glob
import gzip
import importlib
import math
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchpwp._backend.diagnostic import finding, once_each
from torchpwp._backend.messages import require
from torchpwp.io import units
from torchpwp.io.folders import frames_among, in_order
from torchpwp.io.source import Index, Metadata, Result, Source

DIGITS = "[0-9]**"  # In a pattern of our own, a number and nothing else.
_CACHED_BYTES = 256 << 20  # A round budget for the detector rows that are read ahead.
_MOST_PLANES, _MOST_VALUES, _MOST_NAMED = 10**6, 10**12, 20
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
    """Return the format that the path's suffix names, or ""."""
    name = path.name.lower()
    return next((kind for kind, suffixes in formats.items() if name.endswith(suffixes)), "")


def _module(kind: str) -> Any:
    """Import a format's module."""
    return importlib.import_module(f"torchpwp.io.formats.{kind}")


def _format(path: Path, formats: dict[str, tuple[str, ...]], verb: str) -> Any:
    """Return the module that can `verb` this file, or raise an error that lists the suffixes."""
    if kind := _by_suffix(path, formats) or (verb == "read" and _by_content(path)):
        if kind in _OPTIONAL:
            require(_OPTIONAL[kind])
        return _module(kind)
    known = ", ".join(suffixes[0] for suffixes in formats.values())
    raise ValueError(f"cannot {verb} {path}: its suffix is not one of {known}")


def _by_content(path: Path) -> str:
    """Recognise a Zarr store or a FITS file under any name, as X-ray missions use."""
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
    """Whether the path is a file with a suffix that we read."""
    return path.is_file() and bool(_by_suffix(path, _READ))


def paths_read(path: Path) -> list[Path]:
    """All that an input reads, by any link: absolute paths that exist, in a fixed order.

    A folder among them is a store, all of which belongs to the input. A damaged input gives what
    could be found, and its error is left to `open_array`.
    """
    found = set()
    for member in [path] if path.is_file() or _by_content(path) else frames_among(members(path)):
        found.add(member := member.absolute())
        if kind := _LINKING.get("zarr" if member.is_dir() else _by_suffix(member, _READ)):
            with contextlib.suppress(Exception):
                found.update(other.absolute() for other in _module(kind).linked(member))
    return sorted(filter(os.path.exists, found), key=str)


def members(path: Path, wanted: Callable[[Path], bool] = is_array_file) -> list[Path]:
    """Return the files of a folder or a pattern in natural order: view_2 before view_10."""
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))
    if DIGITS in path.name:
        start, _, end = path.name.partition(DIGITS)
        exact = fnmatch.translate(start)[:-2] + r"\d+" + re.escape(end)
        found = (file for file in found if re.fullmatch(exact, file.name))
    return in_order(file for file in found if not file.name.startswith(".") and wanted(file))


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Turn any library's error for a damaged file into a `ValueError` that names the file."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        raise ValueError(f"cannot read {path}: {error or type(error).__name__}") from None


def open_array(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Open an array from its header alone. The source can be read until `files` closes."""
    is_pattern = not path.exists() and glob.has_magic(str(path))
    if is_pattern or (path.is_dir() and not _by_content(path)):
        if not (found := members(path)):
            raise ValueError(f"{path} holds no image or array files")
        source = _stacked(frames := frames_among(found), name)
        if others := sorted(file.name for file in set(found) - set(frames)):
            note = finding("files-left-out", count=len(others), names=others[:_MOST_NAMED])
            source = dataclasses.replace(source, notes=(*source.notes, note))
        return source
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


def _stacked(paths: list[Path], name: str | None) -> Source:
    """Return the files as one array. Every header is checked now, and one is open at a time."""

    def header(path: Path) -> Source:
        with contextlib.ExitStack() as files:
            return open_array(path, name, files)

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
                parts.append(open_array(path, name, files).read(index))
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
    placement = dataclasses.replace(first.metadata.placement, native={})
    return dataclasses.replace(
        first,
        metadata=dataclasses.replace(first.metadata, placement=placement),
        shape=(len(paths), *shape),
        dtype=dtype,
        read=read,
        axes=axes,
        notes=tuple(once_each(note for frame in headers for note in frame.notes)),
        companions={},
        streams=True,
        one_file_each=True,
    )


def check_writable_type(path: Path) -> None:
    """Raise if the suffix names no format that we write, or one whose library is missing."""
    _format(path, _WRITTEN, "write")


def check_fits(path: Path, shape: tuple[int, ...], axes: str) -> None:
    """Raise if the format cannot hold such a result."""
    if check := getattr(_format(path, _WRITTEN, "write"), "check", None):
        try:
            check(*Result(shape, axes, iter(()), Metadata()).without_one_colour()[:2])
        except ValueError as error:
            raise ValueError(f"cannot write {path}: {error}; use .h5 or .npy") from None


def rehearse(path: Path, shape: tuple[int, ...], axes: str, metadata: Metadata) -> None:
    """Raise what writing such a result would, by writing a tiny one with its metadata."""
    check_fits(path, shape, axes)
    most = {"C": math.inf, "S": math.inf, "Y": 5, "X": 5}  # Fewer could pass for colours.
    tiny = tuple(int(min(size, most.get(a, 2))) for a, size in zip(axes, shape, strict=True))
    result = Result(tiny, axes, iter([np.zeros(tiny, np.float32)]), metadata)
    with tempfile.TemporaryDirectory(".partial", ".", path.parent) as folder:
        try:
            write_array(path, Path(folder, "tiny"), result)
        except (OSError, MemoryError):
            raise
        except Exception as error:  # Each library has its own.
            raise ValueError(f"cannot write {path} with this input's metadata: {error}") from None


def write_array(path: Path, temporary: Path, result: Result) -> None:
    """Write to `temporary`, in the format of `path`."""
    given = result.metadata
    metadata = dataclasses.replace(
        given,
        ome=given.ome or path.stem.lower().endswith(".ome"),
        unit=units.in_ascii(given.unit),
        channels=tuple("".join(filter(str.isprintable, str(name))) for name in given.channels),
    )
    result = result._replace(metadata=metadata)
    packed = {"packed": True} if path.suffix.lower() == ".gz" else {}
    _format(path, _WRITTEN, "write").write(temporary, result, **packed)
