"""The geometry of a cone-beam scan, and its views in voxels. Each view is twelve numbers.

A ray steps along the axis that it follows most closely, and reads four voxels in each plane. All
three projectors keep to what is here.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from torchpwp._backend import checks
from torchpwp._backend.modes import to_numpy
from torchpwp.operators.tomography.geometry import FanBeam, Geometry

_CIRCLE_TOLERANCE = 0.05  # Cells by which a view may stray from the circle.


@dataclass(frozen=True, repr=False, kw_only=True)
class ConeBeam(Geometry):
    """A cone-beam scan with a flat detector. Its middle row is the `FanBeam` of its middle slice.

    x rises with a slice's columns, y falls with its rows, and z rises with the slices and with the
    detector's rows. At angle 0 the rays run towards +y, and the scanner turns from +x to +y.

    Args:
        image_shape: (slices, rows, columns) in voxels, centred on the origin.
        angles: One angle per view, in radians, in any order. Gradients reach a tensor, here and in
            `detector_offset`.
        detectors: The detector's (rows, columns).
        pixel_size: A voxel's side, in any length unit. Attenuation comes out per that unit.
        detector_size: A cell's side at the detector, in the same unit.
        detector_offset: The detector's shift along its rows, in cells.
        source_distance: From the rotation axis to the source, in the same unit.
        detector_distance: From the rotation axis to the detector, in the same unit.
        row_offset: The detector's shift towards its higher rows, in cells.
        tilt: The detector's turn in its own plane, from its rows towards +z, in radians.

    >>> scan = dict(source_distance=200, detector_distance=50)
    >>> ConeBeam((32, 64, 64), [0.0, 1.0], (40, 96), **scan).sinogram_shape
    (2, 40, 96)
    """

    source_distance: float
    detector_distance: float
    row_offset: float = 0.0
    tilt: float = 0.0
    _given: Any = None  # The vectors of `from_vectors`, flat.

    @staticmethod
    def from_vectors(
        image_shape: tuple[int, ...],
        vectors: Any,
        detectors: tuple[int, ...],
        *,
        pixel_size: float = 1.0,
    ) -> ConeBeam:
        """Any path of the source and the detector: helical, tilted or laminographic.

        Args:
            image_shape: (slices, rows, columns) in voxels, centred on the origin.
            vectors: (views, 12), as ASTRA's `cone_vec`: the x, y and z of the source, the
                detector's middle, the step to the next column and the step to the next row.
            detectors: The detector's (rows, columns).
            pixel_size: A voxel's side, in the vectors' length unit.

        >>> view = [0, -90, 0, 0, 30, 0, 1, 0, 0, 0, 0, 1]
        >>> ConeBeam.from_vectors((8, 8, 8), [view], (12, 16)).sinogram_shape
        (1, 12, 16)
        """
        given = _checked_vectors(vectors)
        source, middle, column, _ = given.reshape(-1, 4, 3).swapaxes(0, 1)
        beam, near = middle - source, np.linalg.norm(source, axis=1).mean()
        return ConeBeam(
            image_shape,
            np.arctan2(-beam[:, 0], beam[:, 1]),
            detectors,
            pixel_size=pixel_size,
            detector_size=np.linalg.norm(column, axis=1).mean(),
            source_distance=max(near, 1e-30),
            detector_distance=max(np.linalg.norm(beam, axis=1).mean() - near, 0),
            _given=tuple(given.ravel().tolist()),
        )

    @property
    def vectors(self) -> np.ndarray:
        """(views, 12), as `from_vectors` takes them."""
        return self._poses.reshape(-1, 12).copy()

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """(views, rows, columns)"""
        return len(self.angles), *self.detectors

    def _binned(self, factor: int) -> dict[str, Any]:
        (_, rows, columns), changes = self.sinogram_shape, super()._binned(factor)
        dropped = complex(columns % factor, rows % factor)
        shift = -dropped / 2 * complex(math.cos(self.tilt), math.sin(self.tilt))
        changes["detectors"] = rows // factor, columns // factor
        changes["detector_offset"] = (self.detector_offset + shift.real) / factor
        changes["row_offset"] = (self.row_offset + shift.imag) / factor
        if self._given is not None:
            vectors = np.reshape(self._given, (-1, 4, 3)) * np.c_[[1, 1, factor, factor]]
            changes["_given"] = tuple(vectors.ravel().tolist())
        return changes

    def __repr__(self) -> str:
        if self._given is None:
            return super().__repr__()
        shapes = f"{self.image_shape}, <{len(self.angles)} views>, {self.detectors}"
        return f"ConeBeam.from_vectors({shapes}, pixel_size={self.pixel_size})"

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_poses", "_upright_view")}

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in "row_offset", "tilt":
            self._set_number(name, "any")
        self._set_number("source_distance", "positive")
        self._set_number("detector_distance", "non-negative")
        if self._given is not None:
            self._set("_given", tuple(self._given))
            if len(self._given) != 12 * len(self.angles):
                raise ValueError("a geometry from vectors takes no angles")
        corner = np.array(self.image_shape[::-1]) * self.pixel_size / 2
        if (inside := (np.abs(self._poses[:, 0]) <= corner).all(1)).any():
            raise ValueError(
                f"the source lies inside the volume in view {inside.argmax()}: the volume reaches "
                f"{corner.max():g} from the origin; check the length units"
            )

    def _check_shapes(self) -> None:
        for name, axes in ("image_shape", "slices, rows, columns"), ("detectors", "rows, columns"):
            given = getattr(self, name)
            if np.ndim(given) != 1 or len(given) != len(axes.split()):
                raise ValueError(f"{name} must be ({axes}), not {given}")
            self._set(name, checks.check_shape(given, name))

    @functools.cached_property
    def _poses(self) -> np.ndarray:
        """Each view's source, detector middle, column step and row step, as (views, 4, 3)."""
        if self._given is None:
            size = self.detector_size
            first = [[0, -self.source_distance, 0], [0, self.detector_distance, 0]]
            poses = turned(np.array([*first, [size, 0, 0], [0, 0, size]]), np.array(self.angles))
        else:
            poses = np.reshape(self._given, (-1, 4, 3))
        source, middle, column, row = poses.swapaxes(0, 1)
        middle = middle + self.detector_offset * column + self.row_offset * row
        aspect = np.linalg.norm(column[0]) / np.linalg.norm(row[0])
        cos, sin = math.cos(self.tilt), math.sin(self.tilt)
        column, row = cos * column + sin * aspect * row, cos * row - sin / aspect * column
        return np.stack([source, middle, column, row], 1)

    @functools.cached_property
    def _upright_view(self) -> np.ndarray | None:
        """The pose at angle 0, if all views are that one, turned about z."""
        back = turned(self._poses, -np.array(self.angles))
        strays = np.abs(back - back[0]).max((0, 2)) * [1, 1, *self.detectors[::-1]]
        return back[0] if strays.max() < _CIRCLE_TOLERANCE * self.detector_size else None

    def _seen_at(self, points: np.ndarray) -> np.ndarray:
        """The (row, column) on the detector of each point, in the first view."""
        source, middle, column, row = self._poses[0]
        rays = np.broadcast_arrays(row, column, source - points)
        places = np.linalg.solve(np.stack(rays, -1), (source - middle)[:, None])[..., :2, 0]
        return places + (np.array(self.detectors) - 1) / 2

    @property
    def _axis_line(self) -> tuple[float, float]:
        """The rotation axis' column in the middle row, and the columns that it gains per row."""
        (row, column), above = self._seen_at(np.array([[0, 0, 0], [0, 0, self.pixel_size]]))
        slope = (above[1] - column) / ((above[0] - row) or math.inf)
        return float(column + slope * ((self.detectors[0] - 1) / 2 - row)), float(slope)

    @property
    def _axis_column(self) -> float:
        return self._axis_line[0]

    def _with_axis(self, column: float, slope: float) -> ConeBeam:
        """Return the cone with its detector turned and shifted to see the axis on that line."""
        cone = self
        for _ in range(3):
            turn = math.atan(slope) - math.atan(cone._axis_line[1])
            cone = dataclasses.replace(cone, tilt=cone.tilt + turn)
            shift = (cone._axis_column - column) * math.cos(cone.tilt)
            cone = dataclasses.replace(cone, detector_offset=cone.detector_offset + shift)
        return cone

    def _fan(self, row: float | None = None) -> tuple[FanBeam, float] | None:
        """The fan that a row nearly is, and that row. By default it is level with the source."""
        if (view := self._upright_view) is None:
            return None
        source, middle, column, _ = view
        level = self._seen_at(np.array([0, 0, source[2]]))[0]
        if not (0 <= level + 0.5 <= self.detectors[0] and abs(column[0]) > 3 * abs(column[2])):
            return None
        row, (axis, slope) = level if row is None else row, self._axis_line
        sense, side = np.sign(column[0]), min(self.image_shape[1:])
        fan = FanBeam(
            (side, side),
            sense * np.array(self.angles) % (2 * math.pi),
            self.detectors[1],
            pixel_size=min(self.pixel_size, -source[1] / side),
            detector_size=abs(column[0]),
            detector_offset=(self.detectors[1] - 1) / 2
            - (axis + slope * (row - (self.detectors[0] - 1) / 2)),
            source_distance=-source[1],
            detector_distance=max(middle[1], 0),
        )
        return fan, float(row)


def turned(points: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return points of shape (views or none, points, 3), turned about z by each view's angle."""
    flat = (points[..., 0] + 1j * points[..., 1]) * np.exp(1j * angles)[:, None]
    return np.stack(np.broadcast_arrays(flat.real, flat.imag, points[..., 2]), -1)


def _checked_vectors(vectors: Any) -> np.ndarray:
    """Return the vectors as (views, 12), or raise if they describe no scan."""
    given = vectors if hasattr(vectors, "shape") else np.asarray(vectors, float)
    tensor = checks.as_float(given, "vectors")
    checks.warn_if_detached(tensor, "vectors", "only a ConeBeam's angles and detector_offset train")
    if tensor.ndim != 2 or tensor.shape[1] != 12 or not len(tensor):
        raise ValueError(f"vectors must have shape (views, 12), not {tuple(tensor.shape)}")
    checks.check_values(tensor, "vectors")
    values = to_numpy(tensor.detach().cpu().double())
    source, middle, column, row = values.reshape(-1, 4, 3).swapaxes(0, 1)
    edges = np.stack([middle - source, column, row], 1)
    flat = np.abs(np.linalg.det(edges)) <= 1e-6 * np.linalg.norm(edges, axis=2).prod(1)
    if flat.any():
        raise ValueError(
            f"in view {flat.argmax()} the detector has no area, or the source lies in its plane"
        )
    return values


# Directions are turned by so much before they are compared, so that rounding breaks no tie.
TIE_BREAK = 1e-7
_GOLDEN = (5**0.5 - 1) / 2
_SAME_VIEW = 2e-6  # Of a vector's length. It is the rounding error of a float32 angle.


class Views(NamedTuple):
    """A cone's views, grouped by the turns of the volume that take one to another."""

    poses: np.ndarray  # Of every view. See `in_voxels`.
    turned: np.ndarray  # (base views, turns): the views that each base view stands for.


@functools.lru_cache(maxsize=8)
def views_of(cone: ConeBeam) -> Views:
    """Group the views that are a quarter or a half turn apart, and so share their rays."""
    poses, count = cone._poses.copy(), len(cone.angles)
    lengths = np.linalg.norm(poses, axis=2).max(0)[:, None] + cone.pixel_size * 1e-9
    tree = scipy.spatial.KDTree((poses / lengths).reshape(count, -1))
    for turns in (4, 2)[cone.image_shape[1] != cone.image_shape[2] :]:
        steps = 2 * math.pi / turns * np.arange(turns)
        images = np.stack([turned(poses, np.full(count, step)) for step in steps], 1)
        apart, found = tree.query((images / lengths).reshape(count, turns, -1), p=np.inf)
        bases = np.flatnonzero(found.min(1) == np.arange(count))
        if apart.max() < _SAME_VIEW and np.array_equal(np.sort(found[bases], None), range(count)):
            # In no order of angle, so that any run of them has as many rays along each axis.
            bases = bases[np.argsort(np.arange(len(bases)) * _GOLDEN % 1)]
            poses[found[bases]] = images[bases]
            return Views(in_voxels(cone, poses), found[bases])
    return Views(in_voxels(cone, poses), np.argsort(np.arange(count) * _GOLDEN % 1)[:, None])


def in_voxels(cone: ConeBeam, poses: np.ndarray) -> np.ndarray:
    """The source, the ray to the first cell, and the steps of a column and of a row.

    Each is a (slice, row, column) of the volume, whose first voxel's centre is at 0.
    """
    source, middle, column, row = (poses[..., ::-1] * [1, -1, 1] / cone.pixel_size).swapaxes(0, 1)
    down, across = (np.array(cone.detectors) - 1) / 2
    first = middle - source - across * column - down * row
    centre = (np.array(cone.image_shape) - 1) / 2
    return np.ascontiguousarray(np.stack([source + centre, first, column, row], 1))


def directions(poses: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the directions of the rays to these cells, as (views, rows, columns, 3)."""
    _, first, column, row = poses[:, :, None, None].swapaxes(0, 1)
    return first + columns[:, None] * column + rows[:, None, None] * row


def stepping_axes(rays: np.ndarray) -> np.ndarray:
    """Return the axis of the volume that each ray follows most closely."""
    up, down, across = np.moveaxis(rays, -1, 0)
    down, across = np.abs(down + TIE_BREAK * across), np.abs(across - TIE_BREAK * down)
    return np.where(np.abs(up) > np.maximum(down, across), 0, np.where(down >= across, 1, 2))


def turning_axis(cone: ConeBeam) -> int:
    """The volume's axis along which the rays' direction changes least."""
    beams = (cone._poses[:, 1] - cone._poses[:, 0])[:, ::-1]
    beams = beams / np.linalg.norm(beams, axis=1, keepdims=True)
    return int(beams.var(0).round(6).argmin())
