"""Sinograms that already hold −log(counts / flux): recognise them, and find their photons."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchpwp.calibration.scan.sinogram import mean, noise_over

# All set by hand.
_LARGEST_LOG, _USUAL_LOG = 12.0, 3.0  # Larger values are in other units, and are scaled to this.
_EDGE_SHARE = 0.9  # Of the middle's value, below which an edge is the thinner part of an object.
_FLUXES = 1.0, 1e7


class Logged(NamedTuple):
    """The counts are flux · exp(−values / unit)."""

    flux: float
    unit: float

    def counts(self, values: np.ndarray) -> np.ndarray:
        return self.flux * np.exp(values.astype(float) / -self.unit)


def looks_logged(values: np.ndarray) -> bool:
    """Whether the values are small fractions that rise from the edges inwards, unlike counts."""
    finite = np.where(np.isfinite(values), values, np.nan)
    if values.dtype.kind != "f" or not (finite % 1 > 0).any() or _top(values) > _LARGEST_LOG:
        return False
    columns = np.array_split(mean(finite, 0), min(16, values.shape[1]))
    levels = np.array([mean(part) for part in columns])
    inside = mean(levels[1:-1])
    return bool(inside > 0 and mean(levels[[0, -1]]) < _EDGE_SHARE * inside)


def fitted(values: np.ndarray, order: np.ndarray, flux: float | None) -> Logged:
    """Find the flux from the variance of a line integral p, exp(p) / flux. `order` is by angle."""
    unit = top / _USUAL_LOG if (top := _top(values)) > _LARGEST_LOG else 1.0
    if flux is not None:
        return Logged(flux, unit)
    if min(values.shape) < 3:
        raise ValueError(f"a sinogram of shape {values.shape} shows too little noise; give --flux")
    logs = np.where(np.isfinite(values), values / unit, np.nan)[order]
    variance = np.nan_to_num(noise_over(logs, np.exp(logs))[0])
    return Logged(float(np.clip(1 / (variance + 1e-30), *_FLUXES)), unit)


def _top(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.quantile(finite, 0.99)) if finite.size else 0.0
