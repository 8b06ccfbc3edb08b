"""MATLAB files, with arrays shaped as MATLAB shows them."""

from __future__ import annotations

import contextlib
import functools
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from torchpwp._io.formats.hdf5 import datasets
from torchpwp._io.source import Source, pick


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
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
    numeric = {
        key: (shape, np.dtype("bool" if kind == "logical" else kind))
        for key, shape, kind in scipy.io.whosmat(path)
        if kind in ("double", "single", "logical") or "int" in kind
    }
    key = pick({key: shape for key, (shape, _) in numeric.items()}, name)
    shape, dtype = numeric[key]
    load = functools.cache(lambda: scipy.io.loadmat(path, variable_names=[key])[key])

    def read_part(index: tuple[int | slice, ...]) -> np.ndarray:
        # MATLAB may store doubles as small integers, whose largest value is no saturation.
        return np.asarray(load()[index]).astype(
            dtype, casting="safe" if dtype.kind == "f" else "unsafe"
        )

    return Source(shape, dtype, read_part, streams=False, column_major=True)
