"""HDF5, with the Data Exchange layout of synchrotron scans."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchpwp._io.source import Metadata, Result, Source, in_memory, pick

_EXCHANGE = "exchange/data"


def datasets(file: h5py.File) -> dict[str, Any]:
    found = {}

    def visit(name: str) -> None:
        item = file.get(name)
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and item.shape is not None:
            found[name] = item

    file.visit_links(visit)
    return found


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    found = datasets(files.enter_context(h5py.File(path, "r")))
    name = _EXCHANGE if name is None and _EXCHANGE in found else name and name.strip("/")
    chosen = pick({key: dataset.shape for key, dataset in found.items()}, name)
    source = _source(found[chosen])
    if chosen != _EXCHANGE:
        return source
    frames = {"flats": f"{_EXCHANGE}_white", "darks": f"{_EXCHANGE}_dark"}
    companions = {role: _source(found[key]) for role, key in frames.items() if key in found}
    if "exchange/theta" in found:
        companions["angles"] = in_memory(_radians(found["exchange/theta"]))
    axes = ""
    if len(source.shape) == 3:
        sinograms = _text(found[chosen].attrs.get("axes", "")).startswith("y:")
        axes = "YVX" if sinograms else "VYX"
    return dataclasses.replace(source, companions=companions, axes=axes)


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _radians(theta: Any) -> np.ndarray:
    """The standard says degrees, but files without a unit come in both."""
    angles, unit = np.ravel(theta[()]).astype(float), _text(theta.attrs.get("units", "")).lower()
    radians = unit.startswith("rad") if unit else np.ptp(angles) <= 2 * math.pi + 1e-3
    return angles if radians else np.deg2rad(angles)


def _source(dataset: Any) -> Source:
    key = "element_size_um" if "element_size_um" in dataset.attrs else "pixel_size"
    spacing = dict(zip("XYZ", map(float, np.ravel(dataset.attrs.get(key, ()))[::-1]), strict=False))
    unit = "um" if key == "element_size_um" else _text(dataset.attrs.get("pixel_unit", ""))
    metadata = Metadata(spacing, unit, _text(dataset.attrs.get("fits_header", "")))
    return Source(
        dataset.shape, dataset.dtype, lambda index: np.asarray(dataset[index]), metadata=metadata
    )


def write(path: Path, result: Result) -> None:
    metadata = result.metadata
    # Through Python's file object, a full disk is a plain OSError.
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        dataset = file.create_dataset("image", result.shape, "float32")
        if sizes := [metadata.spacing[axis] for axis in "ZYX" if axis in metadata.spacing]:
            dataset.attrs.update(pixel_size=sizes, pixel_unit=metadata.unit)
            if metadata.unit in ("um", "µm", "micron"):
                dataset.attrs["element_size_um"] = sizes
        if metadata.fits_header:
            dataset.attrs["fits_header"] = metadata.fits_header
        for number, block in enumerate(result.blocks):
            dataset[np.unravel_index(number, result.shape[: -block.ndim])] = block
