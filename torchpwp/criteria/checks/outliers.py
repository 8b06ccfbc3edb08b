"""Single pixels that no image could have made."""

from __future__ import annotations

import itertools

import numpy as np
from torch import Tensor

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp._backend.modes import to_numpy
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


def check(problem: Problem, response: Tensor | None, noise_factor: float) -> Diagnostic | None:
    """`response` is the PSF, if the operator has one."""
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
    ambiguous = limit >= _SHARPEST and problem.denoises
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
    side = min(8, *counts.shape[-2:])
    rows, columns = (size // side for size in counts.shape[-2:])
    blocks = np.nan_to_num(counts[..., : side * rows, : side * columns]).reshape(
        -1, side, columns, side
    )
    means = np.sort(blocks.swapaxes(1, 2).reshape(-1, side**2), 1)[:, :-4].mean(1)
    noise = np.sqrt(noise_factor * (means.mean() + 0.02)) / side
    return bool(means.std() < noise * (1.05 + 2 / len(means) ** 0.5))
