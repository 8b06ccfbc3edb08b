"""Fit a gain for each column and each view, together with the image.

A stripe is also the projection of a ring, so only the priors can tell the two apart: TV on the
image, and a Gaussian on each log gain. The joint problem is convex. Within ADMM, the gains belong
to the data block, whose proximal map takes one Newton step on them in each iteration.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp._backend.modes import to_numpy
from torchpwp._backend.numerics import relax
from torchpwp.calibration.scan.sinogram import bridged, mean
from torchpwp.calibration.scan.survey import Calibration, Flaws
from torchpwp.models.base import Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.solvers.assembly import build_problem
from torchpwp.solvers.iteration import iterate_each
from torchpwp.solvers.splitting import Scheme
from torchpwp.solvers.state import feasible_image, initial_state

# Set by hand, and checked by `experiments.scans`.
_ITERATIONS, _MU_OVER_GUESS = 40, 0.3  # Half the steps cost a striped 640×640 slice 0.6 dB.
_FIRST_FIT_SHRINKAGE = 30  # Divides the variance of the gains.
_EDGE_WEIGHT, _EDGE_SIGMA = 10, 1.5  # The second is in cells.
_HARMLESS_GAIN = 0.003  # A log gain.
_DRIFT_DOUBT = 0.015  # How far the air may misjudge a view's brightness.
_FILTER_CELLS, _FILTER_SIGMAS = 9, 3  # The width of the stripe filter, and the most that it takes.


class GainPrior(NamedTuple):
    """A first guess at one set of log gains, and their Gaussian prior."""

    guess: np.ndarray
    centre: np.ndarray | float
    variance: np.ndarray | float


class Surveyed(NamedTuple):
    """One sample, and what a survey found in it."""

    likelihood: Likelihood
    flaws: Flaws
    notes: list[Diagnostic]

    def as_it_is(self) -> Calibration:
        factors = [self.flaws.noise_factor]
        return Calibration(self.likelihood, 0, [self.notes], noise_factors=factors)

    def relit(self, columns: np.ndarray, views: np.ndarray) -> Likelihood:
        counts, scale = self.likelihood.counts, self.likelihood.scale
        gains = np.exp(np.add.outer(views, columns), dtype=to_numpy(counts[..., :0]).dtype)
        return replace(self.likelihood, scale=scale * torch.as_tensor(gains).to(counts))


def with_gains(operator: LinearOperator, scans: Sequence[Surveyed]) -> list[Calibration]:
    """Return each scan with the gains of its cells and views in its flux, if it has any.

    TV would rather blur an edge that is centred on the axis, and leave the difference to the gains.
    So a cautious first fit finds such edges, and their columns keep their gains near 1.
    """
    fits = {
        index: _Fit(operator, scan)
        for index, scan in enumerate(scans)
        if scan.flaws.variance.any() or scan.flaws.views.any()
    }
    _advance([fit.cautious() for fit in fits.values()])
    _advance([fit.sparing_edges() for fit in fits.values() if fit.scan.flaws.variance.any()])
    return [fits[i].calibration() if i in fits else scan.as_it_is() for i, scan in enumerate(scans)]


def with_filtered_gains(scan: Surveyed) -> Calibration:
    """The flux with gains that need no image: the survey's, and the mean view's finest detail."""
    flaws, columns = scan.flaws, scan.flaws.guess
    if not (flaws.variance.any() or flaws.views.any()):
        return scan.as_it_is()
    if flaws.size:
        evened = scan.relit(columns, flaws.views)
        logs = -evened.rough_inverse()
        logs = logs if evened.mask is None else logs.where(evened.mask > 0, torch.nan)
        profile = bridged(mean(to_numpy(logs)[0], 0))
        # A median follows an edge of the object, and smoothing it takes out what stripes it kept.
        window = (1,) * (profile.ndim - 1) + (_FILTER_CELLS,)
        smooth = scipy.ndimage.median_filter(profile, window, mode="nearest")
        most = _FILTER_SIGMAS * flaws.size
        without = profile - (profile - smooth).clip(-most, most)
        smooth = scipy.signal.savgol_filter(without, _FILTER_CELLS, 2)
        columns = columns + (profile - smooth).clip(-most, most)
    notes = scan.notes + _notes(flaws, columns, flaws.views)
    return Calibration(scan.relit(columns, flaws.views), 0, [notes], [None], [flaws.noise_factor])


class _Fit:
    """A fit of one sample's gains, which starts from the survey's guesses."""

    def __init__(self, operator: LinearOperator, scan: Surveyed) -> None:
        self.scan, flaws = scan, scan.flaws
        in_photons = scan.relit(flaws.guess, flaws.views).times(1 / max(flaws.noise_factor, 1))
        problem = build_problem(operator, in_photons, TotalVariation(), ())
        drift = 0.0 if flaws.drift is None else flaws.drift
        doubt = flaws.flicker_size**2 + _DRIFT_DOUBT**2 * (flaws.drift is not None)
        self._block = _WithGains(
            problem.likelihood,
            GainPrior(flaws.guess, 0.0, flaws.variance),
            GainPrior(flaws.views, drift, doubt),
        )
        mu = _MU_OVER_GUESS * problem.mu_guess
        splitting, self.state = Scheme().split(problem, mu), initial_state(problem, mu)
        self.splitting = replace(splitting, problem=replace(problem, likelihood=self._block))  # type: ignore[arg-type]
        self._variance = np.broadcast_to(flaws.variance, flaws.guess.shape)

    def cautious(self) -> _Fit:
        return self._with_usual_variance(self._variance / _FIRST_FIT_SHRINKAGE)

    def sparing_edges(self) -> _Fit:
        image = feasible_image(self.splitting, self.state)
        profile = to_numpy(self.splitting.problem.operator.forward(image))[0].mean(0)
        detail = np.abs(profile - scipy.ndimage.gaussian_filter1d(profile, _EDGE_SIGMA))
        edges = _EDGE_WEIGHT * scipy.ndimage.maximum_filter1d(detail, 3)
        return self._with_usual_variance(self._variance**2 / (self._variance + edges**2 + 1e-20))

    def calibration(self) -> Calibration:
        """Return the scan with its fitted gains, less any stripes that are too small to matter."""
        scan, flaws = self.scan, self.scan.flaws
        columns, views = (to_numpy(gains) for gains in self._block.gains)
        columns, views = columns[0, 0], views.ravel()
        if np.abs(columns).max() < _HARMLESS_GAIN:  # The image explains what looked like stripes.
            if not flaws.views.any():
                return scan.as_it_is()
            columns, flaws = 0 * columns, flaws._replace(size=0.0)
        counts, notes = scan.likelihood.counts, scan.notes + _notes(flaws, columns, views)
        striped = counts.new_ones([1] * counts.ndim) if flaws.size else None
        mended = replace(scan.relit(columns, views), striped=striped)
        return Calibration(mended, 0, [notes], [self.state], [flaws.noise_factor])

    def _with_usual_variance(self, variance: np.ndarray) -> _Fit:
        """Columns that the survey singled out keep their own."""
        usual = self._variance <= np.median(self._variance)
        variance = np.where(usual, variance, self._variance)
        self._block.priors[0][2] = self.state.x.new_tensor(variance)[None, None]
        return self


def _advance(fits: list[_Fit]) -> None:
    for _ in range(_ITERATIONS if fits else 0):
        states = iterate_each([fit.splitting for fit in fits], [fit.state for fit in fits])
        for fit, state in zip(fits, states, strict=True):
            fit.state = state


def _notes(flaws: Flaws, columns: np.ndarray, views: np.ndarray) -> list[Diagnostic]:
    """Return the notes that describe the gains of the columns and the views."""
    notes = []
    if flaws.size and flaws.mirrored:
        notes.append(finding("rings-kept", mirrored=flaws.mirrored, size=flaws.size))
    if columns.any():
        notes.append(finding("stripes", scatter=columns.std(), largest=np.abs(columns).max()))
    if flaws.flicker_size:
        notes.append(finding("flicker", size=flaws.flicker_size))
    if flaws.drift is not None and flaws.drift.std() > 1e-6:
        first, last = (np.exp(part.mean()) for part in np.array_split(views, 8)[::7])
        notes.append(finding("beam-drift", first=first, last=last))
    elif flaws.drift is not None:
        notes.append(finding("beam-level", level=np.exp(views.mean())))
    return notes


class _WithGains:
    """A data block whose proximal map also moves the gains."""

    def __init__(self, plain: Likelihood, columns: GainPrior, views: GainPrior) -> None:
        counts = plain.counts
        cells = counts.shape[2:]
        self.priors = [
            [counts.new_tensor(np.array(values)).expand(1, 1, *cells) for values in columns],
            [counts.new_tensor(np.array(v)).reshape(1, -1, *[1] * len(cells)) for v in views],
        ]
        self.gains = [guess for guess, _, _ in self.priors]
        self.plain = replace(plain, scale=plain.scale * torch.exp(-self.gains[0] - self.gains[1]))
        self.beam = plain.masked((counts - plain.background).clamp_min(0) ** 2 / (counts + 1))

    def update(self, t: Tensor, old: Tensor, mu: Tensor, beta: Tensor) -> tuple[Tensor, ...]:
        """Take a Newton step on the gains, and then the data block's own step."""
        flux = self.plain.scale * self.gains[0].exp() * self.gains[1].exp()
        # In counts: how far they are above the rate, and how fast a gain changes that.
        excess = replace(self.plain, scale=flux).multiplier(t, old, mu, beta) / mu
        curvature = self.beam * beta / (mu * self.beam + beta)
        for index, (_, centre, variance) in enumerate(self.priors):
            dims = list(range(2, t.ndim)) if index else [1]
            gradient = variance * excess.sum(dims, keepdim=True) - (self.gains[index] - centre)
            step = gradient / (variance * curvature.sum(dims, keepdim=True) + 1)
            if index == 1:  # The air gives the level. Here, TV would bias it.
                step = step - step.mean()
            self.gains[index], excess = self.gains[index] + step, excess - curvature * step
        return relax(old, mu * excess)
