"""Find hot pixels, dead pixels and cosmic rays: what is sharper than any light can be."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy
from torch import Tensor

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp._backend.modes import to_numpy
from torchpwp.criteria.checks.blocks import SIDE
from torchpwp.solvers.problem import Problem

# All set by hand, so that the clean cases of experiments.warnings_table draw no warning.
_SURE, _SURE_ALONE = 6.0, 8.0  # Standard deviations: beyond the PSF, and beyond all neighbours.
_UNEVEN = 0.02  # The share by which the responses of good pixels differ.
# A star one pixel wide at half height rises over its neighbours by 7 times their own range.
_STEEPEST, _NOISE_RANGE = 8.0, 1.5  # The second is the standard deviations that noise adds to it.
_ALIKE = 3  # Of the 16 pixels at a distance of two.
_DEAD = 0.1  # A dead pixel's share of its neighbours' light.
_MARGIN, _LEAST_LIMIT = 2.0, 3.0  # They let the true PSF be half as wide as the one given.
_AROUND = [step for step in itertools.product(range(-1, 2), repeat=2) if step != (0, 0)]
_RING = [step for step in itertools.product(range(-2, 3), repeat=2) if 2 in map(abs, step)]


class Outliers(NamedTuple):
    """Masks. With no blur, on an empty sky or among sharp peaks, lone pixels count as sources."""

    hot: np.ndarray
    dead: np.ndarray
    sources: np.ndarray


def outliers(light: np.ndarray, variance: np.ndarray, psf: np.ndarray | None) -> Outliers:
    """Return the pixels that no scene explains, in each plane of the last two axes.

    Args:
        light: The counts less their background, over their exposure. NaN is not looked at.
        variance: That of each pixel's noise, in the same units. It includes one photon's.
        psf: The blur. None means that it is not known.
    """
    none = np.zeros(light.shape, bool)
    if light.ndim < 2 or min(light.shape[-2:]) < SIDE:
        return Outliers(none, none, none)
    variance = variance + (_UNEVEN * light) ** 2
    hot, dead, peaks = _beyond_neighbours(light, variance)
    if psf is not None and (spikes := _sharper_than(psf, light, variance)) is not None:
        return Outliers(hot | spikes, dead, none)
    if not hot.any():
        return Outliers(none, dead, none)
    # A scene that has many sharp peaks of its own has a few that are sharper still.
    rivals = peaks & ~hot & (light > np.median(light[hot]) / 2)
    if _is_plain(np.where(hot | peaks, np.nan, light)):
        return Outliers(none, dead, hot)
    sources = hot & (light < _STEEPEST * light[rivals].max()) if rivals.sum() >= hot.sum() else none
    return Outliers(hot & ~sources, dead, sources)


def check(problem: Problem, response: Tensor | None, noise_factor: float) -> Diagnostic | None:
    """Warn of hot or dead pixels. `response` is the PSF, if the counts show one."""
    likelihood, ones = problem.likelihood, problem.likelihood.counts.new_ones(())
    maps = likelihood.counts, likelihood.background, likelihood.scale, likelihood.masked(ones)
    counts, background, scale, used = np.broadcast_arrays(*map(to_numpy, maps))
    light = np.where(used > 0, (counts - background) / scale, np.nan)[0]
    variance = (noise_factor * (counts + 1) / scale**2)[0]
    hot, dead, sources = outliers(
        light, variance, None if response is None else to_numpy(response)[0]
    )
    if likelihood.attenuates:  # Nothing outshines the beam.
        hot = hot | sources
    if problem.denoises and dead.sum() <= 2:  # An unblurred scene may have a black pixel or two.
        dead = np.zeros_like(dead)
    if not (bad := hot | dead).any():
        return None
    worst = np.argmax(np.where(bad, np.abs(light - np.nanmedian(light)), -1))
    pixel = [int(index) for index in np.unravel_index(worst, bad.shape)]
    return finding("outliers", {"pixel": pixel}, count=bad.sum())


def _beyond_neighbours(light: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return masks of the hot, the dead and all sharp peaks, by seven of their eight neighbours."""
    margins = [(0, 0)] * (light.ndim - 2) + [(2, 2)] * 2
    padded, (height, width) = np.pad(light, margins, "reflect"), light.shape[-2:]
    apart = np.zeros(light.shape, np.uint8)
    for down, right in (1, 2), (2, 1), (2, 3), (3, 2):
        step = light - padded[..., down : down + height, right : right + width]
        apart += ~(step**2 < _SURE**2 / 4 * variance)
    *planes, rows, columns = places = np.nonzero((apart > 1) & np.isfinite(light))

    def around(values: np.ndarray, steps: list[tuple[int, ...]] = _AROUND) -> np.ndarray:
        """Return the neighbours in rising order, with NaN last."""
        return np.sort([values[(*planes, rows + 2 + i, columns + 2 + j)] for i, j in steps], 0)

    near, each = around(padded), np.arange(len(rows))
    known = np.isfinite(near).sum(0)
    low, high, value = near[1], near[known - 2, each], light[places]
    noise = np.sqrt(around(np.pad(variance, margins, "reflect"))[known - 2, each])
    relief = (high - low - _NOISE_RANGE * noise).clip(0)
    hot, dead, peaks = found = np.zeros((3, *light.shape), bool)
    hot[places] = (known > 3) & (value - high > _SURE_ALONE * noise + _STEEPEST * relief)
    # Pixels that share the highest value, which no other comes near, were hotter than they read.
    top = np.fmax.reduce(light, None)
    at_top = light == top
    if at_top.sum() > 1 and not (~at_top & (light > top - np.sqrt(variance))).any():
        is_steep = value - high > _SURE * noise / 2 + _STEEPEST * relief / 2
        hot[places] |= (known > 3) & at_top[places] & is_steep
    # In a speckled scene, a bright pixel may have dark neighbours, but its like is just beyond.
    hot[places] &= (around(padded, _RING) > (value + high) / 2).sum(0) < _ALIKE
    dead[places] = (known > 3) & (low - value > _SURE * noise + relief) & (value < _DEAD * low)
    peaks[places] = value - high > _SURE * noise / 2 + _STEEPEST * relief / 4
    return found


def _is_plain(light: np.ndarray) -> bool:
    """Whether no pixel says anything of those near it, so that nothing shows the lens's blur."""
    light = np.minimum(light, np.nanquantile(light, 0.99))  # Or one star would set the chance.
    detail = np.nan_to_num(light - np.nanmean(light)).astype(float)
    others = 25 * scipy.ndimage.uniform_filter(detail, 5, mode="constant", axes=(-2, -1)) - detail
    chance = np.sqrt(2 * np.sum((detail * others) ** 2))
    return bool(np.sum(detail * others) <= _SURE / 2 * chance)


def _sharper_than(psf: np.ndarray, light: np.ndarray, variance: np.ndarray) -> np.ndarray | None:
    """Return True where a pixel outshines those on both sides by more than a point source would.

    Along an axis, one or two pixels away, is enough, which finds tracks too. A PSF that is as sharp
    as a pixel leaves nothing to tell by, and gives None.
    """
    *plane, row, column = np.unravel_index(psf.argmax(), psf.shape)
    peak = np.pad(psf[tuple(plane)], 2)[row : row + 5, column : column + 5]
    tests = [
        (axis, reach, max(_MARGIN / passed, _LEAST_LIMIT) ** reach)
        for axis, profile in ((-2, peak[:, 2]), (-1, peak[2]))
        for reach in (1, 2)
        if (passed := (profile[2 - reach] + profile[2 + reach]) / 2 / profile[2]) > 0.02
    ]
    if not tests:
        return None
    # The sky is the least light nearby, less what noise takes from that.
    darkest, noise = (
        scipy.ndimage.minimum_filter(np.where(np.isnan(v), np.inf, v), SIDE + 1, axes=(-2, -1))
        for v in (light, variance)
    )
    found, light = np.zeros(light.shape, bool), light - (darkest + 2 * np.sqrt(noise))
    for axis, reach, limit in tests:
        along, own, marked = (np.moveaxis(values, axis, 0) for values in (light, variance, found))
        sides, noise = _sides(along, reach), own + limit**2 * _sides(own, reach) / 2
        excess = along - limit * np.fmax(sides, 0)
        marked |= (excess > 0) & (excess**2 > _SURE**2 * noise) & np.isfinite(sides)
    return found


def _sides(values: np.ndarray, reach: int) -> np.ndarray:
    """The mean of the two pixels so far off. At an edge, one stands for both."""
    padded = np.pad(values, [(reach, reach)] + [(0, 0)] * (values.ndim - 1), "reflect")
    return (padded[: -2 * reach] + padded[2 * reach :]) / 2
