"""Scan geometries: plain values that follow ASTRA's 2-D `parallel` and `fanflat`."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchpwp._backend import checks
from torchpwp._backend.messages import warn
from torchpwp._backend.modes import is_differentiated, to_numpy

TRAINABLE = ("angles", "detector_offset", "axis_offset")
_INSTEAD = f"of a geometry, only {', '.join(TRAINABLE)} can train"
_SAME_DIRECTION = 0.1  # Of the mean step between views.


@dataclass(frozen=True, repr=False)
class Geometry:
    """The fields and checks that all scans share."""

    image_shape: tuple[int, ...]
    angles: Any
    detectors: Any
    _: KW_ONLY
    pixel_size: float = 1.0
    detector_size: float = 1.0
    detector_offset: float = 0.0

    def __post_init__(self) -> None:
        given = {name: _as_one_tensor(getattr(self, name, None)) for name in TRAINABLE}
        if trained := {name: value for name, value in given.items() if _trains(value)}:
            self._set("_trained", trained)  # For `Radon`. The fields keep plain numbers.
        for name, value in trained.items():
            self._set(name, to_numpy(value))
        self._check_shapes()
        self._set("angles", _checked_angles(self.angles))
        self._set_number("pixel_size", "positive")
        self._set_number("detector_size", "positive")
        self._set_number("detector_offset", "any")

    def _check_shapes(self) -> None:
        """Check the image's and the detector's shape, and store them as integers."""
        self._set("image_shape", checks.check_shape(self.image_shape, "image_shape"))
        if len(self.image_shape) != 2:
            raise ValueError(f"image_shape must be (rows, columns), not {self.image_shape}")
        self._set("detectors", checks.check_integer(self.detectors, "detectors"))

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """(views, detectors)"""
        return len(self.angles), self.detectors

    @property
    def _axis_column(self) -> float:
        """Where the rotation axis is seen on the detector, counted from 0."""
        return (self.detectors - 1) / 2 - self.detector_offset

    @property
    def _directions(self) -> np.ndarray:
        """The rank of each view's direction. Views that are half a turn apart share one."""
        angles = np.array(self.angles)
        near = _SAME_DIRECTION * math.pi / len(angles)
        folded = (angles - angles[0] + near) % math.pi
        order, ranks = np.argsort(folded), np.empty(len(angles), int)
        ranks[order] = np.cumsum(np.diff(folded[order], prepend=folded.min()) > near)
        return ranks

    @property
    def _is_mirror_symmetric(self) -> bool:
        """Whether the detector is centred on the rotation axis."""
        return self.detector_offset == 0 and not getattr(self, "axis_offset", 0)

    def _binned(self, factor: int) -> dict[str, Any]:
        """The fields that change when cells and pixels are so much larger, less any cells over."""
        cells, dropped = divmod(self.sinogram_shape[-1], factor)
        return {
            "image_shape": tuple(-(-size // factor) for size in self.image_shape),
            "pixel_size": self.pixel_size * factor,
            "detector_size": self.detector_size * factor,
            "detectors": cells,
            "detector_offset": (self.detector_offset - dropped / 2) / factor,
        }

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for name in "axis_offset", "curved", "_given":
            if not values.get(name):  # A stored training state holds the text without them.
                values.pop(name, None)
        values["angles"] = f"<{len(self.angles)} views>"
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in values.items())})"

    def _set(self, name: str, value: Any) -> None:
        """Set a field of the frozen instance."""
        object.__setattr__(self, name, value)

    def _set_number(self, name: str, sign: str) -> None:
        """Check that a field is a number of this sign, and store it as a float."""
        self._set(name, checks.check_number(getattr(self, name), name, sign=sign, instead=_INSTEAD))


@dataclass(frozen=True, repr=False)
class ParallelBeam(Geometry):
    """A parallel-beam scan. At angle 0 the rays run along the image's columns.

    Args:
        image_shape: (rows, columns) in pixels, centred on the rotation axis.
        angles: One angle per view, in radians, in any order. Gradients reach a tensor, here and in
            the offset.
        detectors: The number of detector cells.
        pixel_size: A pixel's side, in any length unit. Attenuation comes out per that unit.
        detector_size: A cell's width, in the same unit.
        detector_offset: The detector's shift, in cells, as `astra.geom_postalignment`.

    >>> ParallelBeam((64, 64), torch.arange(90) * torch.pi / 90, 96).sinogram_shape
    (90, 96)
    """


@dataclass(frozen=True, repr=False, kw_only=True)
class FanBeam(Geometry):
    """A fan-beam scan. With a flat detector, it is ASTRA's `fanflat`.

    Args:
        image_shape: (rows, columns) in pixels, centred on the rotation axis.
        angles: One angle per view, in radians, in any order. Gradients reach a tensor, here and in
            the offsets.
        detectors: The number of detector cells.
        pixel_size: A pixel's side, in any length unit. Attenuation comes out per that unit.
        detector_size: A cell's width at the detector, in the same unit.
        detector_offset: The detector's shift, in cells.
        source_distance: From the rotation axis to the source, in the same unit.
        detector_distance: From the rotation axis to the detector, in the same unit.
        axis_offset: How far the rotation axis lies off the ray that meets the detector squarely,
            towards the higher cells, in the same unit. Moving the stage changes it.
        curved: The cells lie on an arc about the source, as in medical scanners.

    >>> FanBeam((64, 64), [0.0, 1.0], 96, source_distance=200, detector_distance=50).sinogram_shape
    (2, 96)
    """

    source_distance: float
    detector_distance: float
    axis_offset: float = 0.0
    curved: bool = False

    @property
    def _axis_column(self) -> float:
        slope = self.axis_offset / self.source_distance
        place = math.atan(slope) if self.curved else slope
        return super()._axis_column + place / self._cell_angle

    @property
    def _cell_angle(self) -> float:
        """The angle in radians that the middle cell spans at the source."""
        return self.detector_size / (self.source_distance + self.detector_distance)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_number("axis_offset", "any")
        self._set_number("source_distance", "positive")
        self._set_number("detector_distance", "non-negative")
        if self.curved not in (False, True):
            raise ValueError(f"curved must be true or false, with no quotes, not {self.curved!r}")
        self._set("curved", bool(self.curved))
        edge = (self.detectors / 2 + abs(self.detector_offset)) * self._cell_angle
        if self.curved and edge >= math.pi / 2:
            raise ValueError(
                f"the curved detector reaches {math.degrees(edge):.0f} degrees to one side, but "
                "must stay under 90; check detector_size and the length units"
            )
        corner = math.hypot(*self.image_shape) * self.pixel_size / 2
        if self.source_distance <= corner:
            raise ValueError(
                f"the source passes inside the image: source_distance is {self.source_distance:g}, "
                f"and the image's corners are {corner:g} from the axis; check the length units"
            )


def _as_one_tensor(value: Any) -> Any:
    """Stack a list that holds tensors, so that gradients reach them."""
    listed = isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value)
    return checks.as_tensor(value, "angles") if listed else value


def _trains(value: Any) -> bool:
    """Whether the value is a tensor that is being differentiated."""
    return isinstance(value, Tensor) and (value.requires_grad or is_differentiated(value))


@dataclass(frozen=True, repr=False, kw_only=True)
class Patch(Geometry):
    """A square of a scan's image, and in each view the cells whose rays cross it."""

    whole: Geometry
    corner: tuple[int, ...]

    @staticmethod
    def of(whole: Geometry, corner: tuple[int, ...], side: int) -> Patch:
        """Return the square of `side` pixels at `corner`, with enough cells to cover it."""
        given: dict[str, Any] = {"pixel_size": whole.pixel_size, "whole": whole, "corner": corner}
        patch = Patch((side, side), whole.angles, whole.detectors, **given)
        intercepts, slopes = patch.all_lines()
        crosses = np.abs(intercepts) <= side * whole.pixel_size * np.hypot(1, slopes) / 2**0.5
        return dataclasses.replace(
            patch, detectors=min(int(crosses.sum(1).max()) + 2, whole.detectors)
        )

    @property
    def centre(self) -> complex:
        """The square's middle as x + iy, from the rotation axis."""
        sizes = zip(self.corner, self.image_shape, self.whole.image_shape, strict=True)
        down, right = (first + (side - size) / 2 for first, side, size in sizes)
        return complex(right, -down) * self.pixel_size

    @functools.cached_property
    def cells(self) -> np.ndarray:
        """The whole detector's cells that it keeps, as (views, cells)."""
        first = np.abs(self.all_lines()[0]).argmin(1) - self.detectors // 2
        first = first.clip(0, self.whole.detectors - self.detectors)
        return first[:, None] + np.arange(self.detectors)

    def all_lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `ray_lines` for the whole detector, relative to the square's middle."""
        intercepts, slopes = ray_lines(self.whole)
        turned = self.centre * np.exp(-1j * np.array(self.angles))[:, None]
        return intercepts + slopes * turned.imag - turned.real, slopes


def ray_lines(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the intercepts and the slopes of a scan's rays.

    At angle 0, each ray is x = intercept + slope · y. A patch has a row for each view.
    """
    if isinstance(geometry, Patch):
        intercepts, slopes = geometry.all_lines()
        return np.take_along_axis(intercepts, geometry.cells, 1), slopes[geometry.cells]
    indices = np.arange(geometry.detectors) - (geometry.detectors - 1) / 2
    cells = (indices + geometry.detector_offset) * geometry.detector_size
    if not isinstance(geometry, FanBeam):
        return cells, np.zeros(geometry.detectors)
    slopes = cells / (geometry.source_distance + geometry.detector_distance)
    slopes = np.tan(slopes) if geometry.curved else slopes
    return slopes * geometry.source_distance - geometry.axis_offset, slopes


def _checked_angles(angles: Any) -> tuple[float, ...]:
    """Return the angles as floats, and warn if they look like degrees."""
    tensor = checks.as_float(angles, "angles").cpu().double()
    if tensor.ndim != 1 or len(tensor) == 0:
        raise ValueError(
            f"angles must list one angle per view, but has shape {tuple(tensor.shape)}"
        )
    checks.check_values(tensor, "angles")
    values = to_numpy(tensor)
    if np.ptp(values) > 4 * math.pi + 1e-3:
        warn(
            f"angles are in radians, but these run from {values.min():g} to {values.max():g} "
            "and look like degrees",
            stacklevel=4,
        )
    return tuple(values.tolist())
