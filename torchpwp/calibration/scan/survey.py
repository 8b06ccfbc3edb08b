"""What a sinogram shows of its flaws, without a reconstruction."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchpwp._backend.diagnostic import Diagnostic
from torchpwp.calibration.scan import beam
from torchpwp.calibration.scan.defects import without_defects
from torchpwp.calibration.scan.sinogram import Sinogram
from torchpwp.calibration.scan.stripes import find_stripes
from torchpwp.models.base import Likelihood
from torchpwp.solvers.state import State


class Flaws(NamedTuple):
    """The first four are the `Stripes` of the detector's cells. The next are of the views."""

    size: float
    guess: np.ndarray
    variance: np.ndarray
    mirrored: float
    drift: np.ndarray | None
    flicker: np.ndarray
    flicker_size: float
    noise_factor: float

    @property
    def views(self) -> np.ndarray:
        return self.flicker + (0 if self.drift is None else self.drift)


class Survey(NamedTuple):
    sinogram: Sinogram  # With its defects masked.
    notes: list[Diagnostic]
    air: beam.Air | None
    flaws: Flaws

    @property
    def evened(self) -> Sinogram:
        return self.sinogram.brighter(self.flaws.views[:, None] + self.flaws.guess)


class Calibration(NamedTuple):
    likelihood: Likelihood
    margin: int  # The pixels to add round the image while solving.
    notes: list[list[Diagnostic]]  # For each sample,
    starts: Sequence[State | None] = (None,)  # and where a fit of its gains left the iterations.
    noise_factors: Sequence[float] = (1.0,)  # The variance over Poisson's.
    planes: tuple[int, int] = (0, 0)  # The slices to add below and above a volume.


def survey(sinogram: Sinogram, axis: float | None) -> Survey:
    """Find a sinogram's defects, stripes, flicker and drift. `axis` is its column, if known."""
    sinogram, notes = without_defects(sinogram, axis)
    flicker, size = beam.flicker(sinogram)
    steady = sinogram.brighter(flicker[:, None])
    stripes = find_stripes(steady, axis)
    steady = steady.brighter(stripes.guess)
    air = beam.find_air(steady, stripes.size)
    flaws = Flaws(*stripes, beam.drift(steady, air), flicker, size, sinogram.noise_factor)
    return Survey(sinogram, notes, air, flaws)


def air_level(counts: np.ndarray) -> float | None:
    """The counts in the columns that see only air, if there are any. NaN marks unused pixels."""
    if not (rough := np.quantile(np.nan_to_num(counts), 0.98)) > 0:
        return None
    flux, views = np.full(counts.shape, rough), np.arange(len(counts))
    found = survey(Sinogram(counts, flux, 0 * flux, views).with_its_noise(), None)
    return None if found.air is None else float(rough * np.exp(found.air.level))
