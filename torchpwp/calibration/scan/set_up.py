"""Check one slice's rotation axis, its sense of rotation and its cupping against its counts.

The sinogram proposes each change, and views that a quick image has not seen judge it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import scipy
import torch

from torchpwp.calibration.scan.axis import Axis
from torchpwp.calibration.scan.conjugate_rays import diverges, turns_the_other_way
from torchpwp.calibration.scan.extent import is_cut_off, likely_margins, widened
from torchpwp.calibration.scan.hardening import find_hardening, find_scatter, linearized
from torchpwp.calibration.scan.sinogram import Sinogram
from torchpwp.models.transmission import Transmission
from torchpwp.operators.tomography.geometry import FanBeam, Geometry
from torchpwp.operators.tomography.radon import Radon
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.solvers.assembly import build_problem, pilot

# Set by hand, and checked by `experiments.clean_scans`.
_MOST_CELLS, _MOST_VIEWS, _EVERY = 200, (720, 180), 6  # Every sixth direction is held out.
_ITERATIONS, _MU_OVER_GUESS = 40, 0.5
_SMOOTHING, _BLOCK = 1.0, 8  # Cells. The errors of a block count as one measurement.
_SURE, _LEAST_GAIN = 2.5, 0.02  # Standard errors, and a share of the error.
_REFUTING, _VETO = 0.1, -0.2  # Gains that overrule what was stated, and what conjugate rays show.
_SHIFT_ERRORS, _PLAIN_SHIFT_ERRORS = 2, 4  # An axis is tried, or plainly off, beyond so many
_LEAST_SHIFT, _LEAST_STATED_SHIFT = 0.05, 0.2  # standard errors, plus so many cells.
_USUAL_SCATTER = 0.12  # Of the counts in air.
_PLAIN_ERROR = 0.1  # Cells. A larger standard error can itself be far too low.


class SetUp(NamedTuple):
    """What must be known of a slice's scan, beside its counts."""

    geometry: Geometry
    hardening: float = 0.0  # The X of q + X·q².
    scatter: float = 0.0  # The share of the counts in air that is an even background.


class Comparison(NamedTuple):
    """The share of the held-out error that a change removes, and whether that is beyond chance."""

    gain: float
    is_sure: bool

    @property
    def is_clear(self) -> bool:
        return self.is_sure and self.gain > _LEAST_GAIN


class _Coarse:
    """A sinogram with its cells binned, and with at most so many of its views."""

    def __init__(self, sinogram: Sinogram, most_views: int) -> None:
        views, cells = sinogram.counts.shape
        self._binning = math.ceil(cells / _MOST_CELLS)
        self._views = sinogram.order[:: math.ceil(views / most_views)]
        self.sinogram = sinogram.binned(self._views, self._binning)

    def under(self, geometry: Geometry) -> tuple[Sinogram, Geometry]:
        """Return the sinogram with its geometry, given that of the whole."""
        angles = np.take(geometry.angles, self._views)
        return self.sinogram, replace(geometry, angles=angles, **geometry._binned(self._binning))


class HeldOutViews:
    """Coarse copies of one sinogram: one to propose changes, and a sparser one to judge them."""

    def __init__(self, sinogram: Sinogram) -> None:
        self.dense, self._sparse = (_Coarse(sinogram, views) for views in _MOST_VIEWS)
        self._errors: dict[SetUp, np.ndarray] = {}

    def compare(self, given: SetUp, other: SetUp) -> Comparison:
        """Return how much better the other set-up predicts the held-out views."""
        for set_up in {given, other} - self._errors.keys():
            self._errors[set_up] = self._errors_of(set_up)
        before, gains = self._errors[given], self._errors[given] - self._errors[other]
        is_sure = gains.sum() > _SURE * gains.std() * len(gains) ** 0.5
        return Comparison(float(gains.sum() / max(before.sum(), 1e-30)), bool(is_sure))

    def _errors_of(self, set_up: SetUp) -> np.ndarray:
        """Return the squared standardized error in each block of the held-out views."""
        sinogram, geometry = self._sparse.under(set_up.geometry)
        sinogram = sinogram.less(set_up.scatter)
        used, held = np.isfinite(sinogram.counts), geometry._directions % _EVERY == 0
        measured = np.nan_to_num(sinogram.counts)
        factor, on_flux = linearized(
            measured, sinogram.flux, sinogram.background, used, set_up.hardening
        )
        counts, flux, background = (
            torch.tensor(values, dtype=torch.float32, device="cpu")
            for values in (measured * factor, sinogram.flux * on_flux, sinogram.background * factor)
        )
        operator = widened(
            Radon(cast("FanBeam", geometry)), max(likely_margins(sinogram, geometry), default=0)
        )
        seen = torch.from_numpy(used & ~held[:, None])
        model = Transmission(operator, flux, background=background, mask=seen)
        problem = build_problem(operator, model.likelihood_of(counts), TotalVariation(), ())
        image = pilot(problem, _ITERATIONS, _MU_OVER_GUESS)
        integrals = operator(image[0]).numpy().clip(0)
        hardened = 2 * integrals / (1 + np.sqrt(1 + 4 * set_up.hardening * integrals))
        rates = sinogram.flux * np.exp(-hardened) + sinogram.background
        errors = (2 * (np.sqrt(rates + 0.25) - np.sqrt(measured + 0.25)) * used)[held]
        squares = scipy.ndimage.gaussian_filter1d(errors, _SMOOTHING) ** 2
        return np.add.reduceat(squares, range(0, squares.shape[1], _BLOCK), 1).ravel()


def is_off_axis(views: HeldOutViews, geometry: Geometry, axis: Axis, *, stated: bool) -> bool:
    """Whether the axis that the sinogram shows is to replace the geometry's.

    Half a turn fits a wrong axis nearly as well, so plain evidence from the sinogram needs only
    to escape a veto.
    """
    shift = axis.column - geometry._axis_column
    excess = abs(shift) - (_LEAST_STATED_SHIFT if stated else _LEAST_SHIFT)
    if not excess > _SHIFT_ERRORS * min(axis.error, 1):
        return False
    moved = replace(geometry, detector_offset=geometry.detector_offset - shift)
    found = views.compare(SetUp(geometry), SetUp(moved))
    is_plain = axis.error < _PLAIN_ERROR and excess > _PLAIN_SHIFT_ERRORS * axis.error
    least = _VETO if is_plain and not stated else _REFUTING
    return (is_plain or found.is_sure) and found.gain > least


def is_reversed(views: HeldOutViews, geometry: Geometry) -> bool:
    """Whether a fan's angles have the wrong sign. Parallel rays cannot tell."""
    if not diverges(geometry):
        return False
    other = replace(geometry, angles=np.negative(geometry.angles))
    if turns_the_other_way(*views.dense.under(other)):  # Conjugate rays confirm it in less time.
        return False
    found = views.compare(SetUp(geometry), SetUp(other))
    if found.is_sure and found.gain > _REFUTING:
        return True
    # A few small parts leave the gain unsure, and conjugate rays then decide.
    return found.gain > _LEAST_GAIN and turns_the_other_way(*views.dense.under(geometry))


def without_cupping(views: HeldOutViews, geometry: Geometry, *, may_scatter: bool) -> SetUp:
    """Return the set-up with the scatter or the hardening that clearly helps, or with neither.

    A little scatter keeps a tie with hardening, since it leaves the attenuation its true scale.
    """
    best, (sinogram, coarse) = SetUp(geometry), views.dense.under(geometry)
    # The image of an object that is wider than the detector is cupped in any case.
    if is_cut_off(sinogram, coarse) or not (hardening := find_hardening(sinogram, coarse)):
        return best
    scatter = find_scatter(sinogram, coarse) if may_scatter else 0.0
    others = [SetUp(geometry, scatter=scatter), SetUp(geometry, hardening)]
    for other in others if scatter < _USUAL_SCATTER else others[::-1]:
        best = other if views.compare(best, other).is_clear else best
    return best
