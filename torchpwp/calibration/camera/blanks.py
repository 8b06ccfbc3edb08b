"""Find what a frame holds in place of measurements: fill values, margins, gaps and bad lines.

No camera is needed for that, so it comes before the camera's fit. Each function looks at the planes
of the last two axes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from torchpwp.criteria.checks.blocks import SIDE

# All set by hand. `experiments.random_cameras` measures the outcome.
_MOST_VALUES = 3  # Of fill, in one frame.
_GAPS = 3, 10, 1e5  # In spreads of the other values: below them, above them, and for one pixel.
_RARE, _FEWEST_BESIDE = 0.05, 32  # The share of the pixels beside a region that have its value.
_STEP, _WHOLE = 0.3, 0.9  # A region's rim over what lies beyond: at a cut, and where fully lit.
_SHORTEST_LINE, _ALL_ALONG, _STEEPEST = 48, 0.95, 8
_MOST_THIN = 0.05  # A larger share of thin blanks is the scene's own pattern.


class Blanks(NamedTuple):
    """Masks of the pixels that are no measurements."""

    found: np.ndarray
    kept: (
        np.ndarray
    )  # Those in wide regions that may be truly dark, and so are not to be filled in.


def blanks(raw: np.ndarray, used: np.ndarray) -> Blanks:
    """Return the blanks among the `used` pixels, of a frame in any units."""
    used = used & np.isfinite(raw)
    found, kept = np.zeros((2, *raw.shape), bool)
    if raw.ndim < 2 or min(raw.shape[-2:]) < 2 * SIDE or not used.any() or raw.dtype == bool:
        return Blanks(found, kept)
    flat, top = used & _is_flat(raw), raw[used].max()
    values, sizes = np.unique(raw[flat], return_counts=True)
    for value in values[np.argsort(-sizes)[:_MOST_VALUES]]:
        if value < top:  # The highest is clipped light, unless it stands apart.
            region = _cut_out(raw, used, _grown(flat & (raw == value)), value)
            found |= region
            kept |= region & (value >= 0)
    for _ in range(_MOST_VALUES):
        if not (fill := _standing_apart(raw, used & ~found)).any():
            break
        found |= fill
    for axis in -2, -1:
        turned, seen, marked = (np.moveaxis(v, axis, 0) for v in (raw, used & ~found, found))
        marked |= seen & _bad_lines(turned, seen)[..., None]
    return Blanks(found, kept)


def _is_flat(raw: np.ndarray) -> np.ndarray:
    """Return True where a pixel and its eight neighbours have one value."""
    padded = np.pad(raw, [(0, 0)] * (raw.ndim - 2) + [(1, 1)] * 2, "edge")
    middle = padded[..., 1:-1]
    across = (padded[..., :-2] == middle) & (padded[..., 2:] == middle)
    down = (middle[..., :-2, :] == raw) & (middle[..., 2:, :] == raw)
    return down & across[..., :-2, :] & across[..., 1:-1, :] & across[..., 2:, :]


def _grown(mask: np.ndarray, pixels: int = 1) -> np.ndarray:
    return scipy.ndimage.maximum_filter(mask, 2 * pixels + 1, axes=(-2, -1))


def _cut_out(raw: np.ndarray, used: np.ndarray, region: np.ndarray, value: float) -> np.ndarray:
    """Return a constant region if it ends at a cut. Light fades out, and noise hits its value."""
    inner = _grown(region)
    rim, beyond = used & inner & ~region, used & _grown(inner, 2) & ~inner
    if beyond.sum() < _FEWEST_BESIDE or np.mean(raw[beyond] == value) > _RARE:
        return np.zeros_like(region)
    first, usual = (np.median(np.abs(raw[part].astype(float) - value)) for part in (rim, beyond))
    if first < _STEP * usual:
        return np.zeros_like(region)
    region = scipy.ndimage.binary_propagation(region, mask=used & (raw == value))  # Into corners.
    # Resampling mixes the rim with the fill.
    return region | rim if first < _WHOLE * usual else region


def _standing_apart(raw: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return the pixels of the lowest or the highest value, if it lies far from the rest."""
    values = raw[used]
    for gap, end in zip(_GAPS, (np.min, np.max), strict=False):
        rest = values[values != (value := end(values))]
        count = len(values) - len(rest)
        if not 0 < count < _MOST_THIN * len(values):
            continue
        nearest = float(end(rest))
        # Below, the darker half sets the spread. Above, all does, since stars have a wide range.
        far = np.median(rest[:: len(rest) // 4096 + 1]) if end is np.min else rest.min()
        gap = _GAPS[2] if end is np.max and count < 3 else gap
        if abs(float(value) - nearest) > gap * abs(nearest - float(far)) > 0:
            return used & (raw == value)
    return np.zeros_like(used)


def _bad_lines(raw: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return which lines are cold or hot. They run along the last axis, side by side on axis 0."""
    found = np.zeros(raw.shape[:-1], bool)
    if raw.shape[-1] < _SHORTEST_LINE:
        return found
    step = raw.shape[-1] // 256 + 1
    some = np.where(used[..., ::step], raw[..., ::step], np.nan)
    padded = np.pad(some, [(2, 2)] + [(0, 0)] * (raw.ndim - 1), "reflect")
    with np.errstate(all="ignore"):
        for sign in 1, -1:
            near = np.minimum(sign * padded[1:-3], sign * padded[3:-1])
            depth, known = near - sign * some, np.isfinite(near + some).sum(-1)
            # A dim frame has many ties. A line that the lens has drawn dims its neighbours too.
            steady = (depth >= 0).sum(-1) > _ALL_ALONG * known
            steady &= ((depth > 0).sum(-1) > known / 2) & (known >= _SHORTEST_LINE)
            flanks = (padded[:-4] + padded[4:] - padded[1:-3] - padded[3:-1]) * sign / 2
            found |= steady & (np.nansum(depth, -1) > _STEEPEST * np.nansum(flanks, -1))
    # A line of one value has no noise, even where its neighbours are too dim to show a step.
    is_constant = np.fmin.reduce(some, -1) == np.fmax.reduce(some, -1)
    differs = [(np.abs(other - some) > 0).sum(-1) for other in (padded[1:-3], padded[3:-1])]
    found |= is_constant & (np.minimum(*differs) > some.shape[-1] / 2)
    return found & (found.mean() < _MOST_THIN)
