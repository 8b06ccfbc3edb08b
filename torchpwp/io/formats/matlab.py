"""MATLAB files, with arrays shaped as MATLAB shows them."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from torchpwp.io.formats.hdf5 import datasets
from torchpwp.io.source import Source, pick


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Open one variable, or one field of a struct."""
    name = name and name.replace(".", "/")  # A field of a struct.
    if h5py.is_hdf5(path):  # Version 7.3, which stores the axes in reverse.
        everything = datasets(files.enter_context(h5py.File(path, "r")))
        found = {
            key: dataset
            for key, dataset in everything.items()
            if not key.startswith("#") and dataset.attrs.get("MATLAB_class") != b"char"
        }
        chosen = found[pick({key: dataset.shape[::-1] for key, dataset in found.items()}, name)]
        return Source(
            chosen.shape[::-1], chosen.dtype, lambda index: chosen[index[::-1]].T, column_major=True
        )
    variables = scipy.io.whosmat(path)
    numeric = {
        key: (shape, np.dtype("bool" if kind == "logical" else kind))
        for key, shape, kind in variables
        if kind in ("double", "single", "logical") or "int" in kind
    }
    fields: dict[str, np.ndarray] = {}
    pictures = any(sum(n > 1 for n in shape) > 1 for shape, _ in numeric.values())
    if name not in numeric and (name or not pictures):  # Only loading tells what a struct holds.
        nested = [key for key, _, kind in variables if kind in ("struct", "cell")]
        loaded = scipy.io.loadmat(path, variable_names=nested, mat_dtype=True) if nested else {}
        fields = {inner: array for key in nested for inner, array in _fields(key, loaded[key])}
        numeric |= {key: (array.shape, array.dtype) for key, array in fields.items()}
    key = pick({key: shape for key, (shape, _) in numeric.items()}, name)
    shape, dtype = numeric[key]
    load = functools.cache(
        lambda: (fields if key in fields else scipy.io.loadmat(path, variable_names=[key]))[key]
    )

    def read_part(index: tuple[int | slice, ...]) -> np.ndarray:
        # MATLAB may store doubles as small integers, whose largest value is no saturation.
        return np.asarray(load()[index]).astype(
            dtype, casting="safe" if dtype.kind == "f" else "unsafe"
        )

    return Source(shape, dtype, read_part, streams=False, column_major=True)


def _fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The numeric arrays in a struct or a cell. Their elements count from 1, as in MATLAB."""
    if isinstance(value, np.void):
        for field in value.dtype.names or ():
            yield from _fields(f"{name}/{field}", value[field])
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield name, value
    elif isinstance(value, np.ndarray) and value.dtype.kind in "OV":
        for number, element in enumerate(value.ravel("F"), 1):
            yield from _fields(name if value.size == 1 else f"{name}/{number}", element)
