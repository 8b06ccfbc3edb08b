"""Put the checks together, for a batch of slices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchpwp._calibration import beam, extent
from torchpwp._calibration.defects import without_defects
from torchpwp._calibration.gains import Belief, fit_gains
from torchpwp._calibration.sinogram import Sinogram
from torchpwp._calibration.stripes import Stripes, find_stripes
from torchpwp._core.batches import take
from torchpwp._models.base import Likelihood
from torchpwp._operators.tomography.radon import Radon
from torchpwp._priors.total_variation import TotalVariation
from torchpwp._solver.posing import pose
from torchpwp._solver.state import State

SMALLEST = 12  # Views or cells. Fewer say too little of their own flaws.
_DRIFT_DOUBT = 0.015


class Survey(NamedTuple):
    """What a sinogram shows of its flaws, without a reconstruction."""

    sinogram: Sinogram  # With its defects masked.
    notes: list[str]
    stripes: Stripes
    air: beam.Air | None
    drift: np.ndarray | None
    flicker: np.ndarray
    flicker_size: float

    @property
    def views(self) -> np.ndarray:
        return self.flicker + (0 if self.drift is None else self.drift)

    @property
    def evened(self) -> Sinogram:
        return self.sinogram.brighter(self.views[:, None] + self.stripes.guess)


def survey(sinogram: Sinogram, axis: float | None) -> Survey:
    sinogram, notes = without_defects(sinogram, axis)
    flicker, size = beam.flicker(sinogram)
    steady = sinogram.brighter(flicker[:, None])
    stripes = find_stripes(steady, axis)
    steady = steady.brighter(stripes.guess)
    air = beam.find_air(steady, stripes.size)
    return Survey(sinogram, notes, stripes, air, beam.drift(steady, air), flicker, size)


def air_level(counts: np.ndarray) -> float | None:
    """The counts in the columns that see only air, if there are any. NaN marks unused pixels."""
    if not (rough := np.quantile(np.nan_to_num(counts), 0.98)) > 0:
        return None
    flux, views = np.full(counts.shape, rough), np.arange(len(counts))
    found = survey(Sinogram(counts, flux, 0 * flux, views).with_its_noise(), None)
    return None if found.air is None else float(rough * np.exp(found.air.level))


class Calibration(NamedTuple):
    likelihood: Likelihood
    margin: int  # The pixels to add round the image while solving.
    notes: list[list[str]]  # For each sample,
    starts: Sequence[State | None] = ()  # and where a fit of its gains left the iterations.


def calibrate(radon: Radon, likelihood: Likelihood, *, may_widen: bool = True) -> Calibration:
    counts = likelihood.counts
    samples = [take(likelihood, [sample]) for sample in range(len(counts))]
    if min(counts.shape[1:]) < SMALLEST:
        return Calibration(likelihood, 0, [[] for _ in samples])
    found = [_calibrate_one(radon, own, may_widen) for own in samples]
    if any(own.likelihood is not before for own, before in zip(found, samples, strict=True)):
        everything = torch.ones_like(counts[:1])
        scale = torch.cat([own.likelihood.scale * everything for own in found])
        mask = torch.cat([own.likelihood.masked(everything) for own in found])
        striped = counts.new_tensor([own.likelihood.striped is not None for own in found])
        likelihood = replace(
            likelihood,
            counts=counts * mask,
            scale=scale,
            mask=None if mask.all() else mask,
            striped=striped[:, None, None] if striped.any() else None,
        )
    margin = max(own.margin for own in found)
    starts = [own.starts[0] if own.starts and own.margin == margin else None for own in found]
    return Calibration(likelihood, margin, [own.notes[0] for own in found], starts)


def _calibrate_one(radon: Radon, likelihood: Likelihood, may_widen: bool) -> Calibration:
    geometry, counts = radon.geometry, likelihood.counts
    if not counts.any():
        return Calibration(likelihood, 0, [[]])
    axis = (geometry.detectors - 1) / 2 - geometry.detector_offset
    found = survey(Sinogram.of(likelihood, geometry.angles), axis)
    notes, stripes = found.notes, found.stripes
    if notes:
        mask = counts.new_tensor(np.isfinite(found.sinogram.counts))[None]
        likelihood = replace(likelihood, counts=counts * mask, mask=mask)

    def in_photons(sinogram: Sinogram) -> Likelihood:
        own = replace(likelihood, scale=counts.new_tensor(sinogram.flux)[None])
        return own.times(1 / max(sinogram.noise_factor, 1))

    margin = extent.likely_margin(found.evened, geometry) if may_widen else 0
    if margin and extent.fits_better(
        in_photons(found.evened), radon, extent.widened(radon, margin)
    ):
        notes.append(
            f"the object is wider than the image, so {margin} more pixels were solved round it"
        )
    else:
        margin = 0
    if not (stripes.variance.any() or found.views.any()):
        return Calibration(likelihood, margin, [notes])

    problem = pose(extent.widened(radon, margin), in_photons(found.evened), TotalVariation(), ())
    drift = 0.0 if found.drift is None else found.drift
    doubt = found.flicker_size**2 + _DRIFT_DOUBT**2 * (found.drift is not None)
    columns, views, state = fit_gains(
        problem, Belief(stripes.guess, 0.0, stripes.variance), Belief(found.views, drift, doubt)
    )
    flux = found.sinogram.brighter(views[:, None] + columns).flux
    striped = counts.new_ones(1, 1, 1) if stripes.size else None
    likelihood = replace(likelihood, scale=counts.new_tensor(flux)[None], striped=striped)
    return Calibration(likelihood, margin, [notes + _gain_notes(found, columns, views)], [state])


def _gain_notes(found: Survey, columns: np.ndarray, views: np.ndarray) -> list[str]:
    notes = []
    if found.stripes.variance.any():
        notes.append(
            f"stripes were taken out, from noisy flats or uneven columns: the gains scatter by "
            f"{columns.std():.1%}, and by {np.abs(columns).max():.1%} at most"
        )
    if found.flicker_size:
        notes.append(f"the beam flickers by {found.flicker_size:.1%}, which was taken out")
    if found.drift is not None:
        first, last = (np.exp(part.mean()) for part in np.array_split(views, 8)[::7])
        level = (
            f"went from {first:.3g} to {last:.3g}"
            if found.drift.std() > 1e-6
            else f"was {np.exp(views.mean()):.3g}"
        )
        notes.append(f"by the columns that see only air, the beam {level} times the flux given")
    return notes
