"""Faults of a scan's set-up that its calibration does not mend, and so has to name."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.calibration.scan.axis import find_axis
from torchpwp.calibration.scan.calibrate import SMALLEST, level_row
from torchpwp.calibration.scan.hardening import find_hardening
from torchpwp.calibration.scan.sinogram import Sinogram
from torchpwp.calibration.scan.survey import survey
from torchpwp.models.base import Likelihood
from torchpwp.operators.tomography.fbp import arcs_of, is_circular
from torchpwp.operators.tomography.geometry import Geometry

# Set by hand.
_HARMLESS_WEDGE = 5  # Degrees, as a few lost views leave.
_HARMLESS_SHIFT, _HARMLESS_HARDENING = 0.25, 0.02  # Cells, and the X of q + X·q².


def limited_angle(geometry: Geometry) -> list[Diagnostic]:
    """Warn if the views leave a wedge of directions unseen."""
    degrees = math.degrees(arcs_of(np.array(geometry.angles), math.pi)[0].sum())
    is_limited = degrees < 180 - _HARMLESS_WEDGE and is_circular(geometry)
    return [finding("limited-angle", degrees=degrees)] if is_limited else []


def cause_of_misfit(geometry: Any, likelihood: Likelihood) -> Diagnostic | None:
    """Return the warning for what one sample's sinogram shows to be wrong, if it shows any."""
    if len(geometry.image_shape) == 3:
        if (level := level_row(geometry, likelihood)) is None:
            return None
        geometry, likelihood = level
    if min(geometry.sinogram_shape) < SMALLEST or not likelihood.measured().any():
        return None
    axis = find_axis(likelihood, geometry)
    shift = abs(axis.column - geometry._axis_column)
    if axis.is_sure and shift > _HARMLESS_SHIFT + 2 * axis.error:
        return finding("axis-off", cells=shift)
    evened = survey(Sinogram.of(likelihood, geometry.angles), geometry._axis_column).evened
    hardening = find_hardening(evened, geometry)
    return finding("looks-hardened") if hardening > _HARMLESS_HARDENING else None
