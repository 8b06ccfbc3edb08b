"""Choose the simplest noise model that fits some frames.

The frames come less any known offset and over any known gain, so what was stated is a slope of 1
through 0. If that fits as well as any other model, it is kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from torchpwp.calibration.camera.clipping import Floor
from torchpwp.calibration.camera.law import Hypothesis, Law, fit_law, scene_allowance
from torchpwp.calibration.camera.whitening import FREQUENCIES, spectrum_beyond
from torchpwp.criteria.checks.blocks import COSINES, SIDE, Bins, bins_of, blocks_of, joined

# What a candidate must gain over the stated law, in −2 log likelihood. All are set by hand, and
# `experiments.random_cameras` measures the outcome.
_FOR_A_PARAMETER, _FOR_A_SPREAD = 8, 4
_FOR_A_FIT = (
    16  # If the levels span an octave. A narrower frame can match the stated law by chance.
)
_FOR_BLACK = 60  # In favour of a line that starts at a level that whole blocks hold exactly.
# A fine texture that fills the frame looks like spread noise. So each e-fold of variance that is
# taken for noise costs a share of the most that a law can gain: more if it leaves little picture
# (the blocks' variance over the noise's), or if even the quietest blocks hold more than it.
_FOR_TEXTURE, _LITTLE_PICTURE, _QUIET = (0.003, 0.05), 15, 1.2
# That cost doubles if the noise would be that of few photons in wide spots (photons per pixel, over
# the square of a spot's area), or if it is skewed so far towards black.
_SPARSE, _SKEWED = 0.018, -0.15
_DOUBT = 2.0  # A factor on the variance.
_UNSEEN = 50  # The quietest blocks' energy over the noise's, from which no noise was found at all.
_WHITENED_AT = 0.25  # A quantile of the levels. Brighter ones then keep less noise than is assumed.
_GROUPS = 0.4, 0.8  # The shares of one level's blocks at which its two bins end.
_STILL = 0.8  # The least energy between neighbouring frames, over that between distant ones.
_DARKEST, _NOISE_REACH = 1e-3, 3.5  # A quantile, and how many deviations it may lie below black.


class Known(NamedTuple):
    gain: bool = False
    offset: bool = False
    read_noise: float | None = None  # Photons.
    dark_variance: float = 0.0
    wants_gain: bool = False  # A slope of 1 is then no candidate.
    white: bool = False  # Fit only what is not known, and no excess or spread.


class NoiseFrames(NamedTuple):
    """2-D arrays, with NaN where a pixel is not to be used."""

    some: Sequence[np.ndarray]
    next: Sequence[np.ndarray] = ()  # For each of `some`, the one after it, and one farther off.
    later: Sequence[np.ndarray] = ()
    blank: Sequence[Sequence[np.ndarray]] = ()  # The darks, and the flats.
    floor: Floor | None = None  # Where the raw frames were clipped. These no longer are.


class Estimate(NamedTuple):
    """The noise law that was chosen for some frames, with the measurements behind it."""

    law: Law
    offset: float  # The level of no light,
    floor: float  # and the variance there.
    bins: Bins
    blocks: np.ndarray
    doubt: float = 1.0  # The factor on the variance if detail that looks like noise were noise.
    spectrum: np.ndarray | None = None
    binning: int = 1  # Above 1, the law is that of sums of so many pixels each way.
    price: float = 0.0  # How much what the sums show looks like the scene's texture.

    @property
    def is_as_stated(self) -> bool:
        return not (self.law.hypothesis.fits_slope or self.law.hypothesis.fits_floor)

    @property
    def kept_a_texture(self) -> bool:
        """Whether detail that was taken for the scene would be much more noise than was found."""
        return not self.is_as_stated and self.doubt > _DOUBT

    @property
    def sees_little(self) -> bool:
        """Whether even the quietest blocks hold far more than the noise that was found."""
        return not self.is_as_stated and _quietest(self.law, self.blocks) >= _UNSEEN

    @property
    def is_only_rounding(self) -> bool:
        """Whether rounding to the step between the values explains most of the noise found."""
        return bool(self.law.variance(np.median(self.bins.level)) < 2 * _rounding(self.blocks))


def estimate(frames: NoiseFrames, known: Known, *, may_spread: bool = True) -> Estimate:
    """Return the law of the frames, or of their 2×2 sums if only those show any noise."""
    found = _at_full_size(frames, known, may_spread)
    if known.white or not found.sees_little:
        return found
    half = binned(frames, known, 2)
    if half is not None and half.price <= np.mean(_FOR_TEXTURE):
        return half
    return found._replace(doubt=_quietest(found.law, found.blocks))


def binned(frames: NoiseFrames, known: Known, factor: int) -> Estimate | None:
    """Return the law that sums of pixels show, or None if they are too few.

    Upsampling, demosaicing and compression leave no noise in the finest terms.
    """
    rows, columns = (size // factor for size in frames.some[0].shape)
    cut = (frame[: factor * rows, : factor * columns] for frame in frames.some)
    sums = [frame.reshape(rows, factor, columns, factor).sum((1, 3)) for frame in cut]
    free = Known(offset=known.offset, wants_gain=True, white=True)
    found, area = _at_full_size(NoiseFrames(sums), free), factor**2
    if not len(found.bins.level):
        return None
    guess = Hypothesis(True, True, base=found.law.hypothesis.base / area)
    law = replace(found.law, hypothesis=guess, floor=found.law.floor / area)
    bins = found.bins._replace(level=found.bins.level / area, energy=found.bins.energy / area)
    price = _price_of_texture(found.law, found.blocks)
    offset, floor = found.offset / area, found.floor / area
    variance = float(np.average(law.variance(bins.level), weights=bins.blocks))
    spectrum = spectrum_beyond(frames.some[len(frames.some) // 2], variance, 0.5 / factor)
    return Estimate(law, offset, floor, bins, found.blocks[:0], 1.0, spectrum, factor, price)


def _at_full_size(frames: NoiseFrames, known: Known, may_spread: bool = True) -> Estimate:
    """Fit each likely noise law to the unbinned frames, and return the simplest that fits."""
    blocks = blocks_of(frames.some)
    bins = _bins(frames, blocks)
    lowest = min(float(np.fmin.reduce(frame, None, initial=np.inf)) for frame in frames.some)
    stated = Hypothesis(False, False, floor=known.dark_variance, read_noise=known.read_noise or 0)
    blocks = blocks[np.isfinite(blocks[:, 0, 0])]
    if len(bins.level) == 0 or len(blocks) < 2:  # Too small to measure, or free of noise.
        floor = stated.floor + stated.read_noise**2
        return Estimate(Law(stated, 0, floor=floor), 0.0, floor, bins, blocks)
    candidates = _candidates(stated, known, bins, blocks, lowest)
    laws = [(law := fit_law(bins, guess), law.cost + price) for guess, price in candidates]
    (law, cost), doubt = min(laws, key=lambda pair: pair[1]), 1.0
    if may_spread and not known.white:
        fullest, price = candidates[-1]
        spread = fit_law(bins, fullest._replace(fits_spread=True, rounding=_rounding(blocks)))
        white = laws[-1][0]
        gain = white.cost - spread.cost - _FOR_A_SPREAD
        if not (law.hypothesis.fits_slope or law.hypothesis.fits_floor):
            gain += min(cost - white.cost - price - _FOR_A_PARAMETER, 0)
        ratios = spread.variance(bins.level) / white.variance(bins.level).clip(1e-30)
        e_folds = max(float(np.log(ratios.clip(1e-3, 1e3)).mean()), 0)
        # A little too much noise does little harm, and a little too little does much.
        stake = e_folds * min(e_folds / 2, 1)
        if gain > stake * scene_allowance(bins) * _price_of_texture(spread, blocks):
            law = spread
        elif gain > 0:
            doubt = float(np.exp(e_folds))
    offset = law.hypothesis.base
    if law.hypothesis.fits_floor and not known.offset:
        offset = _offset(law, known, blocks)
    floor = max(law.floor + law.slope * (offset - law.hypothesis.base), 0.0)
    ranked = np.repeat(bins.level, bins.blocks.astype(int))
    spectrum = law.spectrum(float(np.quantile(ranked, _WHITENED_AT)), FREQUENCIES)
    return Estimate(law, offset, floor, bins, blocks, doubt, spectrum)


def _bins(frames: NoiseFrames, blocks: np.ndarray) -> Bins:
    """Return the bins to fit: those of differences between frames, if the scene stands still."""
    bins = bins_of(blocks, blocks.mean((1, 2)), _GROUPS)
    if frames.next:
        near, far = (
            _differences(blocks, blocks_of(others)) for others in (frames.next, frames.later)
        )
        if len(near.level) and len(far.level) and len(bins.level):
            finest = [_typical(b.finest, b) for b in (near, far)]
            coarsest = [_typical(b.energy[:, 0, 0], b) for b in (near, bins)]
            bins = near if finest[0] > _STILL * finest[1] and coarsest[0] < coarsest[1] else bins
    pairs = [(series[0:-1:2], series[1::2]) for series in frames.blank if len(series) > 1]
    blanks = [_differences(*map(blocks_of, pair)) for pair in pairs]
    return joined([bins, *(part._replace(blank=np.ones_like(part.level)) for part in blanks)])


def _differences(blocks: np.ndarray, others: np.ndarray) -> Bins:
    """Return the bins of the differences, in which a scene that stands still is gone."""
    levels = (blocks.mean((1, 2)) + others.mean((1, 2))) / 2
    return bins_of((blocks - others) / 2**0.5, levels, _GROUPS)


def _typical(energies: np.ndarray, bins: Bins) -> float:
    return float(np.exp(np.average(np.log(energies.clip(1e-300)), weights=bins.blocks)))


def _candidates(
    stated: Hypothesis, known: Known, bins: Bins, blocks: np.ndarray, lowest: float
) -> list[tuple[Hypothesis, float]]:
    """Laws of white noise, each with its price. The last has the most freedom."""
    slopes = [False] * (not known.wants_gain) + [True] * (not (known.white and known.gain))
    darkest, brightest = np.maximum(bins.level[[0, -1]], 1e-30)
    found: list[tuple[Hypothesis, float]] = []
    for_a_fit = _FOR_A_FIT * min(abs(np.log2(brightest / darkest)), 1)
    for fits_slope in slopes:
        guess = stated._replace(fits_slope=fits_slope)
        if fits_slope and known.gain:  # The read noise is then in the stated gain's photons.
            guess = guess._replace(floor=guess.floor + guess.read_noise**2, read_noise=0)
        price = (for_a_fit + _FOR_A_PARAMETER) * fits_slope
        black = (blocks == lowest).all((1, 2)).mean() > 0.01
        # With no offset known, a fitted line through 0 would only lend a false certainty.
        needed = not fits_slope or known.wants_gain or black
        if known.offset or (needed and (lowest >= 0 or stated.read_noise)):
            found.append((guess, price - _FOR_BLACK * (black and lowest == 0)))
        if black and lowest != 0 and not known.offset:
            found.append((guess._replace(base=lowest), price + _FOR_A_PARAMETER - _FOR_BLACK))
    if not known.offset or known.read_noise is None:
        base = 0.0 if known.offset else float(bins.level.min())
        for fits_slope in slopes if known.gain else [True]:
            price = for_a_fit + _FOR_A_PARAMETER * (1 + fits_slope)
            found.append((Hypothesis(fits_slope, True, base=base), price))
    return found


def _rounding(blocks: np.ndarray) -> float:
    """The variance of rounding to the step between the values. It is nearly 0 if there is none."""
    values = np.unique(blocks[:: len(blocks) // 64 + 1])
    return float(np.diff(values).min()) ** 2 / 12 if len(values) > 1 else 0.0


def _price_of_texture(law: Law, blocks: np.ndarray) -> float:
    """Return the cost of an e-fold of variance that the law calls noise, but may be texture."""
    levels = blocks.mean((1, 2))
    low, middle, high = np.quantile(levels, [0.16, 0.5, 0.84])  # A few stars are no picture.
    variance = float(law.variance(middle)) + 1e-30
    little = 1 / (1 + (((high - low) / 2 * SIDE) ** 2 / variance / _LITTLE_PICTURE) ** 2)
    busy = np.clip(_quietest(law, blocks) - _QUIET, 0, 1)
    squares, cubes = (((blocks - levels[:, None, None]) ** n).mean((1, 2)) for n in (2, 3))
    skew = min(np.median(cubes / (squares**1.5 + 1e-300)), 0)
    area = variance / (float(law.pixel_variance(np.array(middle))) + 1e-30)  # Of a photon's spot.
    photons = variance / law.slope**2
    unlike_noise = 1 + (_SPARSE * area**2 / photons) ** 2 + (skew / _SKEWED) ** 2
    return float(_FOR_TEXTURE[0] + _FOR_TEXTURE[1] * (little + busy) * unlike_noise)


def _quietest(law: Law, blocks: np.ndarray) -> float:
    """The coarser energy of the quietest blocks, over the noise's. It is 1 where only noise is."""
    blocks = blocks[np.ptp(blocks, (1, 2)) > 0]
    noise = law.energies(blocks.mean((1, 2))).clip(1e-30)
    coarse = ((COSINES @ blocks @ COSINES.T)[:, 1:, 1:] ** 2 / noise)[:, :5, :5].sum((1, 2))
    return float(np.quantile(coarse, 0.05) / scipy.special.chdtri(25, 0.95)) if len(coarse) else 1


def _offset(law: Law, known: Known, blocks: np.ndarray) -> float:
    """The line cannot tell read noise from an even background. Only photons skew the noise."""
    vanishes = law.hypothesis.base - law.floor / law.slope
    if known.read_noise is not None:
        return vanishes + (known.read_noise * (1 if known.gain else law.slope)) ** 2 / law.slope
    offset, span = vanishes + law.white / law.slope, law.floor / law.slope
    if law.spread is None:
        levels = blocks.mean((1, 2), keepdims=True)
        dark = levels.ravel() <= np.quantile(levels, 0.25)
        cubes = ((blocks - levels)[dark] ** 3).mean((1, 2)) * SIDE**4 / (63 * 62)
        # The third cumulant is slope² · light. A star or a hot pixel must not pass for that.
        reach = 4 * np.quantile(np.abs(cubes), 0.9)
        blacks = levels.ravel()[dark] - cubes.clip(-reach, reach) / law.slope**2
        trust = span**2 / (span**2 + 9 * blacks.var() / len(blacks))
        offset += trust * np.clip(blacks.mean() - vanishes, 0, span)
    deviation = (law.slope * (offset - vanishes)) ** 0.5
    return min(float(offset), float(np.quantile(blocks, _DARKEST)) + _NOISE_REACH * deviation)
