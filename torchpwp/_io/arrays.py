"""Read and write arrays."""

from __future__ import annotations

from pathlib import Path

import numpy as np


def read_array(path: Path) -> np.ndarray:
    suffix = path.suffix.lower()
    if suffix not in (".npy", ".tif", ".tiff", ".png"):
        raise ValueError(f"{path}: unknown file type; use .npy, .tif or .png")
    try:
        if suffix == ".npy":
            return np.load(path, allow_pickle=False)
        if suffix == ".png":
            import imagecodecs

            return imagecodecs.png_decode(path.read_bytes())
        import tifffile

        return tifffile.imread(path)
    except Exception as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def write_array(path: Path, suffix: str, array: np.ndarray) -> None:
    with path.open("wb") as file:
        if suffix.lower() == ".npy":
            np.save(file, array)
        else:
            import tifffile

            tifffile.imwrite(file, array, photometric="minisblack")
