"""Use the ASTRA Toolbox's projectors, and convert its geometries to ours."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from torchpwp._backend.messages import require
from torchpwp.interop._functions import from_functions
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.geometry import FanBeam, ParallelBeam


def from_astra(projector: int) -> LinearOperator:
    """An ASTRA 2-D projector as an operator.

    Args:
        projector: Its ID, from `astra.create_projector`. It stays yours to delete.

    >>> from_astra(astra.create_projector("line", projection, volume))  # doctest: +SKIP
    """
    astra = require("astra")
    if astra.projector.is_cuda(projector):
        require_cuda("a CUDA projector")
    operator = astra.OpTomo(projector)
    if len(operator.vshape) != 2:
        raise ValueError("from_astra takes a 2-D projector; for 3-D, use from_tomosipo")
    return from_functions(
        lambda x: operator.FP(x.numpy()),
        lambda y: operator.BP(y.numpy()),
        tuple(operator.vshape),
        device="cpu",
        dtype=torch.float32,
    )


def require_cuda(user: str) -> None:
    """Raise where ASTRA cannot use a GPU, since a projection there would end the process."""
    if not require("astra").use_cuda():
        raise RuntimeError(
            f"{user} computes only on CUDA, and ASTRA finds no CUDA device here; use Radon, which "
            "runs on any device, with geometry_from_astra or a geometry of your own"
        )


def geometry_from_astra(
    volume: dict[str, Any], projection: dict[str, Any]
) -> ParallelBeam | FanBeam | ConeBeam:
    """Our geometry for ASTRA's `parallel`, `fanflat` or `cone`, or their vector forms.

    In 2-D those must be circular. In 3-D, ASTRA's y rises with the rows, so `volume.flip(-2)` is
    its array; and its data are (rows, views, columns).

    Args:
        volume: From `astra.create_vol_geom`, with square pixels. Its length unit is kept.
        projection: From `astra.create_proj_geom`.

    >>> Radon(geometry_from_astra(astra.create_vol_geom(64, 64), projection))  # doctest: +SKIP
    """
    kind = projection["type"]
    if kind in ("cone", "cone_vec"):
        return _cone(volume, projection)
    if kind not in ("parallel", "fanflat", "parallel_vec", "fanflat_vec"):
        raise ValueError(
            f"only cone, and 2-D parallel and fanflat geometries convert, not {kind!r}"
        )
    shape, window = (volume["GridRowCount"], volume["GridColCount"]), volume["option"]
    left, right, bottom, top = (window[f"Window{end}{a}"] for a in "XY" for end in ("Min", "Max"))
    pixel = (right - left) / shape[1]
    centred = max(abs(left + right), abs(bottom + top)) < 1e-4 * pixel
    if not centred or not math.isclose(pixel, (top - bottom) / shape[0], rel_tol=1e-5):
        raise ValueError(
            "the volume must have square pixels and be centred on the axis; use from_astra"
        )
    vector_form = projection if kind.endswith("_vec") else require("astra").geom_2vec(projection)
    vectors = vector_form["Vectors"]
    ray_or_source, detector, cell = (vectors[:, i] + 1j * vectors[:, i + 1] for i in (0, 2, 4))
    size, angles = float(np.abs(cell[0])), np.angle(cell)

    # Turned back to angle 0, every view of a circular scan is the same.
    turned = np.stack([ray_or_source, detector, cell]) * np.exp(-1j * angles)
    source, middle, _ = turned[:, 0]
    fan = kind.startswith("fan")
    upright = abs(source.real) < 1e-5 * abs(source) and (source.imag < 0 or not fan)
    if not upright or not np.allclose(turned, turned[:, :1], rtol=1e-5, atol=1e-5 * size):
        raise ValueError(
            "these vectors are not a circular scan with an upright detector; use from_astra"
        )
    cells = projection["DetectorCount"]
    offset = round(middle.real / size, 6)
    sizes = {"pixel_size": pixel, "detector_size": size, "detector_offset": offset}
    if not fan:
        return ParallelBeam(shape, angles, cells, **sizes)
    behind = round(middle.imag / size, 6) * size
    distances = {"source_distance": -source.imag, "detector_distance": behind}
    return FanBeam(shape, angles, cells, **distances, **sizes)


def _cone(volume: dict[str, Any], projection: dict[str, Any]) -> ConeBeam:
    """Convert ASTRA's 3-D volume and cone geometry to a `ConeBeam`."""
    if "GridSliceCount" not in volume:
        raise ValueError("a cone needs a 3-D volume geometry")
    shape = [volume[f"Grid{name}Count"] for name in ("Slice", "Row", "Col")]
    low, high = (
        np.array([volume["option"][f"Window{e}{a}"] for a in "XYZ"]) for e in ("Min", "Max")
    )
    sizes = (high - low) / shape[::-1]
    if not np.allclose(sizes, sizes[0], rtol=1e-5, atol=0):
        raise ValueError(f"the volume must have cubic voxels, not {sizes}; use from_tomosipo")
    as_vectors = projection if "Vectors" in projection else require("astra").geom_2vec(projection)
    vectors = np.array(as_vectors["Vectors"], float)
    vectors[:, :6] -= np.tile((low + high) / 2, 2)
    cells = projection["DetectorRowCount"], projection["DetectorColCount"]
    return ConeBeam.from_vectors(tuple(shape), vectors, cells, pixel_size=sizes[0])
