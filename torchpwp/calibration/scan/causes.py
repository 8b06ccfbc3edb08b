"""Faults of a scan's set-up that its calibration does not mend, and so has to name."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.calibration.scan.axis import find_axis
from torchpwp.calibration.scan.calibrate import SMALLEST, level_row
from torchpwp.models.base import Likelihood
from torchpwp.operators.tomography.fbp import arcs_of, is_circular
from torchpwp.operators.tomography.geometry import Geometry

# Set by hand.
_HARMLESS_WEDGE = 5  # Degrees, as a few lost views leave.
_HARMLESS_SHIFT = 0.25  # Cells.


def limited_angle(geometry: Geometry) -> list[Diagnostic]:
    """Warn if the views leave a wedge of directions unseen."""
    degrees = math.degrees(arcs_of(np.array(geometry.angles), math.pi)[0].sum())
    is_limited = degrees < 180 - _HARMLESS_WEDGE and is_circular(geometry)
    return [finding("limited-angle", degrees=degrees)] if is_limited else []


def axis_off(geometry: Any, likelihood: Likelihood) -> Diagnostic | None:
    """Return a warning if one sample's sinogram puts the rotation axis elsewhere."""
    if len(geometry.image_shape) == 3:
        if (level := level_row(geometry, likelihood)) is None:
            return None
        geometry, likelihood = level
    if min(geometry.sinogram_shape) < SMALLEST or not likelihood.measured().any():
        return None
    axis = find_axis(likelihood, geometry)
    shift = abs(axis.column - geometry._axis_column)
    is_off = axis.is_sure and shift > _HARMLESS_SHIFT + 2 * axis.error
    return finding("axis-off", cells=shift) if is_off else None
