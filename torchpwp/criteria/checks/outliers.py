"""Hot and dead pixels: a warning under any operator, and a mask under a known PSF."""

from __future__ import annotations

import itertools

import numpy as np
import scipy
from torch import Tensor

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp._backend.modes import to_numpy
from torchpwp.criteria.checks.blocks import SIDE, tiled
from torchpwp.solvers.problem import Problem

# All set by hand, so that the clean cases of experiments.warnings_table draw no warning.
_CANDIDATES = 2000  # The roughest pixels, which alone are looked at.
_SURE, _PEAK = 4, 6  # Standard deviations of the noise, for an outlier and for any sharp peak.
_BRIGHTER = 1.3  # Than all but a few of the pixels round it.
_MOSTLY_HOT = 0.6  # The share of a scene's sharp peaks.
_DEAD, _LIT = 0.1, 30  # A dead pixel's share of its neighbours' counts, and the least of those.
_SHARPEST = 10.0  # How far a pixel must outshine its neighbours, if they may be unrelated.
_RING = [step for step in itertools.product(range(-2, 3), repeat=2) if 2 in map(abs, step)]
_SIDES = [(-1, 0), (1, 0), (0, -1), (0, 1)]
# For `spikes`. The margins let the true PSF be half as wide as the one given.
_MARGIN, _LEAST_LIMIT, _SURE_SPIKE = 2.0, 3.0, 6.0  # The last is in standard deviations.


def check(
    problem: Problem, response: Tensor | None, noise_factor: float, denoises: bool
) -> Diagnostic | None:
    """Warn of hot or dead pixels. `response` is the PSF, if the counts show one."""
    likelihood = problem.likelihood
    counts, scale = (
        to_numpy(t.expand_as(likelihood.counts))[0] for t in (likelihood.counts, likelihood.scale)
    )
    if counts.ndim < 2 or min(counts.shape[-2:]) < 5:
        return None
    if likelihood.mask is not None:
        counts = np.where(
            to_numpy(likelihood.mask.expand_as(likelihood.counts))[0] > 0, counts, np.nan
        )
    background = to_numpy(likelihood.background.expand_as(likelihood.counts))[0]
    margins = [(0, 0)] * (counts.ndim - 2) + [(2, 2)] * 2
    light = np.pad((counts - background) / scale, margins, "reflect")
    rough = np.abs(2 * light[..., 2:-2, 2:-2] - light[..., 2:-2, 1:-3] - light[..., 2:-2, 3:-1])
    rough = np.nan_to_num(rough * scale / np.sqrt(np.abs(counts) + 1)).ravel()
    count = min(_CANDIDATES, rough.size)
    places = np.unravel_index(np.argpartition(rough, -count)[-count:], counts.shape)

    def around(steps: list[tuple[int, ...]]) -> np.ndarray:
        """What the candidates would count if they were like these neighbours. NaN comes last."""
        *planes, rows, columns = places
        values = [light[(*planes, rows + 2 + down, columns + 2 + right)] for down, right in steps]
        return np.sort(np.stack(values) * scale[places] + background[places], 0)

    value, ring, sides = counts[places], around(_RING), around(list(_SIDES))
    base, near = ring[len(ring) // 2].clip(0), (sides[1] + sides[2]) / 2
    noise, limit = np.sqrt(noise_factor * (base + 1)), _sharpness(response)
    hot = value - base > min(3 * limit, _SHARPEST) * ((near - base).clip(0) + noise) + _SURE * noise
    hot &= value > _BRIGHTER * np.fmax(ring[-3], sides[2])
    if limit >= _SHARPEST:
        hot &= value > 3 * base
    ambiguous = limit >= _SHARPEST and denoises
    if ambiguous:
        # A scene that has many sharp peaks of its own will have a few that are sharper still.
        peaks = (value > 2 * base + _PEAK * noise) & (value > sides[2])
        peaks &= value > 0.5 * np.median(value[hot]) if hot.any() else False
        hot &= (hot & peaks).sum() > _MOSTLY_HOT * peaks.sum()
        hot &= (hot.sum() > 2) | (value > 1.5 * np.nanquantile(counts, 0.999))
        hot &= not _is_plain(counts, noise_factor)  # On an empty sky, lone pixels are the sources.
    dead = (value < _DEAD * sides[0]) & (sides[0] > _LIT * noise_factor) & (ring[-2] < 2 * ring[1])
    if ambiguous and dead.sum() <= 2:  # An unblurred scene may have a black pixel or two.
        dead[:] = False
    if not (bad := hot | dead).any():
        return None
    worst = int(np.argmax(np.where(bad, np.abs(value - base) / noise, 0)))
    code = "outliers-or-sources" if ambiguous else "outliers"
    return finding(code, {"pixel": [int(axis[worst]) for axis in places]}, count=bad.sum())


def _sharpness(response: Tensor | None) -> float:
    """How far a point source outshines its neighbours."""
    if response is None:
        return _SHARPEST
    psf = to_numpy(response)[0]
    *plane, row, column = np.unravel_index(psf.argmax(), psf.shape)
    padded = np.pad(psf[tuple(plane)], 1)
    near = np.median([padded[row + 1 + down, column + 1 + right] for down, right in _SIDES])
    return float(psf.max() / max(near, psf.max() / _SHARPEST / 2))


def _is_plain(counts: np.ndarray, noise_factor: float) -> bool:
    """Whether nearly all of the frame is one level, but for single pixels."""
    side = min(SIDE, *counts.shape[-2:])
    means = np.sort(tiled(np.nan_to_num(counts), side).reshape(-1, side**2), 1)[:, :-4].mean(1)
    noise = np.sqrt(noise_factor * (means.mean() + 0.02)) / side
    return bool(means.std() < noise * (1.05 + 2 / len(means) ** 0.5))


def spikes(counts: np.ndarray, read_variance: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Return True where a pixel outshines those on both sides by more than a point source would.

    `counts` may hold NaN. Along an axis, one or two pixels away, is enough, which finds tracks too.
    """
    found = np.zeros(counts.shape, bool)
    if min(counts.shape[-2:]) < SIDE:
        return found
    light = counts - _sky(counts)
    *plane, row, column = np.unravel_index(psf.argmax(), psf.shape)
    peak = np.pad(psf[tuple(plane)], 2)[row : row + 5, column : column + 5]
    for axis, profile in (-2, peak[:, 2]), (-1, peak[2]):
        along, marked = np.moveaxis(light, axis, 0), np.moveaxis(found, axis, 0)
        variance = np.moveaxis((counts + read_variance).clip(0), axis, 0)
        for reach in 1, 2:
            passed = (profile[2 - reach] + profile[2 + reach]) / 2 / profile[2]
            if passed > 0.02:  # A PSF that is as sharp as a pixel leaves nothing to tell by.
                limit = max(_MARGIN / passed, _LEAST_LIMIT) ** reach
                sides, noise = (_sides(values, reach) for values in (along, variance))
                excess = along - limit * np.fmax(sides, 0)
                noise = variance + limit**2 * (noise + 1) / 2
                marked |= (excess > 0) & (excess**2 > _SURE_SPIKE**2 * noise) & np.isfinite(sides)
    return found


def _sides(values: np.ndarray, reach: int) -> np.ndarray:
    """The mean of the two pixels so far off. At an edge, one stands for both."""
    padded = np.pad(values, [(reach, reach)] + [(0, 0)] * (values.ndim - 1), "reflect")
    return (padded[: -2 * reach] + padded[2 * reach :]) / 2


def _sky(counts: np.ndarray) -> np.ndarray:
    """The level of the darkest block nearby."""
    means = np.where(np.isfinite(counts), counts, 0)
    for axis in -2, -1:
        starts = np.arange(0, counts.shape[axis] - SIDE + 1, SIDE)
        sizes = np.diff(starts, append=counts.shape[axis])
        means = np.add.reduceat(means, starts, axis) / sizes.reshape(-1, *[1] * (-1 - axis))
    sky = scipy.ndimage.minimum_filter(means.astype(counts.dtype), 3, axes=(-2, -1))
    for axis in -2, -1:
        places = np.arange(counts.shape[axis]) // SIDE
        sky = sky.take(places.clip(max=sky.shape[axis] - 1), axis)
    return sky
