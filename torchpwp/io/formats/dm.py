"""Read Gatan's DM3 and DM4 files."""

from __future__ import annotations

import contextlib
import itertools
from pathlib import Path

import numpy as np
from ncempy.io import dm

from torchpwp.io.source import Metadata, Source, pick
from torchpwp.io.units import in_microns


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Open one image of a DM file."""
    file = files.enter_context(dm.fileDM(path, on_memory=False))
    first = int(file.numObjects > 1)  # The thumbnail comes before the images.
    arrays = {str(index): file.getMemmap(index) for index in range(file.numObjects - first)}
    chosen = pick({key: array.shape for key, array in arrays.items()}, name)
    array, start = arrays[chosen], sum(file.dataShape[: int(chosen) + first])
    # The array has lost its axes of length one, and the scales have not.
    lengths = (size[int(chosen) + first] for size in (file.xSize, file.ySize, file.zSize))
    scales = itertools.compress(
        zip(file.scale[start:], file.scaleUnit[start:], strict=False), (n > 1 for n in lengths)
    )
    spacing = in_microns(dict(zip("XYZ"[: array.ndim], scales, strict=False)))
    metadata = Metadata(spacing, "um" if spacing else "")
    axes = "ZYX" if "Z" in spacing and array.ndim == 3 else ""
    return Source(array.shape, array.dtype, lambda index: np.array(array[index]), axes, metadata)
