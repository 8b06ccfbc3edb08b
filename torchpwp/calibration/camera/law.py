"""Fit one law of the noise to the energies of a frame's blocks.

At level m and frequency f, a cosine term's mean square is

    (slope · (m − base) + floor − white) · S(f) + white + scene · T(f)

S is the spread of the counted light: a product over the axes, with S(0) = 1. `white` is the part of
the floor that is added after it, as read noise and rounding are. T is the scene's spectrum. It must
fall, each bin has its own amount of it, and it is known only roughly.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from torchpwp.criteria.checks.blocks import COSINES, SIDE, Bins

# The parameters' places. Each bin's amount of scene follows them, and then each bin's deviation.
_SLOPE, _FLOOR, _WHITE, _ALL_BINS, _POWER, _BLUR = range(6)
_SPREAD, _STRETCH, _SHARED = slice(6, 10), slice(10, 12), 12
# Their priors: wide enough for any detector and any lens. All are set by hand, as are the errors
# below, and `experiments.random_cameras` measures the outcome.
_PRIOR_MEANS = np.array([0, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0])
_PRIOR_WIDTHS = np.array([np.inf, np.inf, 3, 0.06, 1.5, 0.7, 1, 1, 0.3, 0.3, 0.25, 0.25])
_SCENE_ERROR, _NOISE_ERROR = 0.3, 0.04  # Relative: of T, and of the law in any term or bin.
_LEAST_FALL = 3  # Of log T, from the coarsest term to the finest.
# A frame of low contrast leaves the slope open. It then takes one that means so many photons.
_USUAL_PHOTONS, _SLOPE_WIDTH = 20, 1.2
_MOST_STEPS, _SMALL_GAIN, _DAMPINGS = 40, 0.3, np.geomspace(0.03, 3e4, 7)

_FREQUENCIES = (np.arange(16) + 0.5) / 32
# How much of each frequency is in each cosine term.
_WINDOWS = np.abs(COSINES[1:] @ np.exp(2j * np.pi * np.outer(range(SIDE), _FREQUENCIES))) ** 2 / 16
_LAGS = np.arange(1, 7)


class Hypothesis(NamedTuple):
    """What is fitted. A slope that is not is 1, and a floor is `floor + read_noise² · slope²`."""

    fits_slope: bool
    fits_floor: bool
    fits_spread: bool = False
    base: float = 0.0
    floor: float = 0.0
    read_noise: float = 0.0
    rounding: float = 0.0  # Its variance, which no spread reaches.


@dataclass(frozen=True)
class Law:
    """A fitted noise law: the variance against the level, and its spread between pixels."""

    hypothesis: Hypothesis
    cost: float  # −2 log of the posterior, plus a constant.
    slope: float = 1.0
    floor: float = 0.0
    white: float = 0.0
    spread: np.ndarray | None = None
    slope_error: float = 0.0  # Standard errors of the logs: of the slope, and of the variance.
    variance_error: float = 0.0
    misfit: float = 0.0  # How far all bins' noise is from S, as a share.

    def variance(self, level: np.ndarray | float) -> np.ndarray:
        """Return the noise's power at frequency 0, which is a pixel's variance once whitened."""
        return self.slope * np.maximum(level - self.hypothesis.base, 0) + self.floor

    def spectrum(self, level: float, frequencies: np.ndarray) -> np.ndarray | None:
        """Over its value at frequency 0. None means white."""
        if self.spread is None:
            return None
        share = min(self.white / float(self.variance(level)), 1)
        return (1 - share) * np.outer(*_spread(self.spread, frequencies)) + share

    def energies(self, levels: np.ndarray) -> np.ndarray:
        """Return each term's energy of the noise and of the scene, and how far the scene's fall."""
        passed = np.outer(*self._along() @ _WINDOWS.T)
        return (self.variance(levels) - self.white)[:, None, None] * passed + self.white

    def pixel_variance(self, levels: np.ndarray) -> np.ndarray:
        """Before whitening."""
        return (self.variance(levels) - self.white) * self._along().mean(1).prod() + self.white

    def _along(self) -> np.ndarray:
        return _spread(np.zeros(4) if self.spread is None else self.spread, _FREQUENCIES)


def _spread(parameters: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """S along each axis, from a strength and a shape: −1/4 for three taps, and 1/2 for a lag."""
    strength = parameters[..., :2, None] ** 2
    pole = 0.8 * np.tanh(parameters[..., 2:, None] * strength / 0.8)
    waves = np.cos(2 * np.pi * np.outer(_LAGS, frequencies)) - 1
    return np.exp(strength * pole ** (_LAGS - 1) / _LAGS @ waves)


def _heavy_tailed(z: np.ndarray, freedom: int) -> np.ndarray:
    """Return the residual whose square is the cost of z under Student's t."""
    return np.sign(z) * np.sqrt((freedom + 1) * np.log1p(z * z / freedom))


def scene_allowance(bins: Bins) -> float:
    """The cost of taking every term for scene, which is all that any law can gain by."""
    return float(np.log1p(_SCENE_ERROR**2 / _log_variances(bins)).sum() * bins.energy[0].size)


def _log_variances(bins: Bins) -> np.ndarray:
    return scipy.special.polygamma(1, bins.blocks[:, None, None] / 2) + _NOISE_ERROR**2


def fit_law(bins: Bins, hypothesis: Hypothesis) -> Law:
    return _Posterior(bins, hypothesis).mode()


class _Posterior:
    """A sum of squares. Each method takes a batch of parameter vectors."""

    def __init__(self, bins: Bins, hypothesis: Hypothesis) -> None:
        self.bins, self.hypothesis, self.count = bins, hypothesis, len(bins.level)
        halves = bins.blocks[:, None, None] / 2
        energy = bins.energy.clip(1e-6 * bins.energy.mean((1, 2), keepdims=True))
        self.logs = np.log(energy * halves) - scipy.special.digamma(halves)
        self.variances = _log_variances(bins)
        self.bin_errors = np.hypot(_NOISE_ERROR, 0.7 * bins.scatter)
        self.light, self.finest = (bins.level - hypothesis.base).clip(0), bins.finest
        self.typical_light = np.average(self.light, weights=bins.blocks)

    def line(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slope, the floor and its white part."""
        given, ones = self.hypothesis, np.ones(len(p))
        slope = np.exp(p[:, _SLOPE]) if given.fits_slope else ones
        floor = given.floor + (given.read_noise * slope) ** 2
        floor = np.exp(p[:, _FLOOR]) if given.fits_floor else floor
        white = floor * scipy.special.expit(p[:, _WHITE]) * given.fits_spread
        return slope, floor + given.rounding, white + given.rounding

    def energies(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the noise and of the scene in each term, and how far the scene's fall."""
        slope, floor, white = (values[:, None] for values in self.line(p))
        amounts, deviations = np.split(p[:, _SHARED:], 2, 1)
        factor = np.exp(deviations * self.bin_errors + p[:, [_ALL_BINS]])
        counted = factor * (slope * self.light + floor - white + 1e-6 * self.finest)
        down, across = (_spread(p[:, _SPREAD], _FREQUENCIES) @ _WINDOWS.T).swapaxes(0, 1)
        spread = down[:, None, :, None] * across[:, None, None]
        noise = counted[..., None, None] * spread + (factor * white)[..., None, None]

        squared, stretch = 2 * (SIDE * _FREQUENCIES) ** 2, np.exp(p[:, _STRETCH, None, None])
        radii = squared[:, None] * stretch + squared / stretch
        power, blur = p[:, _POWER, None, None], p[:, _BLUR, None, None] ** 2
        shape = _WINDOWS @ np.exp(-power / 2 * np.log(radii[:, 0] + 0.25) - blur * radii[:, 1])
        shape = shape @ _WINDOWS.T
        shape /= shape[:, :1, :1]
        amounts = amounts**2 * self.bins.energy[:, 0, 0] * (1 - self.bins.blank)
        return noise, amounts[..., None, None] * shape[:, None], -np.log(shape[:, -1, -1:])

    def residuals(self, p: np.ndarray) -> np.ndarray:
        """Return the least-squares residuals of each row of parameters, with their priors'."""
        noise, scene, fall = self.energies(p)
        total, (amounts, deviations) = noise + scene, np.split(p[:, _SHARED:], 2, 1)
        widening = (_SCENE_ERROR * scene / total) ** 2 / self.variances
        z = (self.logs - np.log(total)) / np.sqrt(self.variances * (1 + widening))
        slope, floor, _ = self.line(p)
        photons = (slope * self.typical_light + floor + 1e-30) / slope**2
        unusual = np.log(photons / _USUAL_PHOTONS) / 2 / _SLOPE_WIDTH
        terms = [
            unusual * (self.hypothesis.fits_slope and self.hypothesis.fits_floor),
            _heavy_tailed(z, 8),
            np.sqrt(np.log1p(widening)),
            # A sharp scene can add to all of a bin's terms, but nothing takes from them.
            np.where(deviations > 0, _heavy_tailed(deviations, 1), deviations),
            (p[:, :_SHARED] - _PRIOR_MEANS) / _PRIOR_WIDTHS,
            10 * (_LEAST_FALL - fall).clip(0),
            0.1 * amounts,
        ]
        return np.concatenate([term.reshape(len(p), -1) for term in terms], 1)

    def start(self) -> np.ndarray:
        """Return a first guess of the parameters, from the finest cosine terms."""
        bins, p = self.bins, np.zeros(_SHARED + 2 * self.count)
        if self.hypothesis.fits_spread:
            brighter = (self.logs - np.log(self.finest)[:, None, None])[self.count // 2 :]
            lowest = np.quantile(brighter, 0.3, 0)
            falls = [along[2:4, 3:].mean() - along[5:, 3:].mean() for along in (lowest, lowest.T)]
            p[_SPREAD][:2], p[_WHITE] = np.clip(falls, 0.05, 1.7) ** 0.5, -2
        spread = np.outer(*_spread(p[_SPREAD], _FREQUENCIES) @ _WINDOWS.T)
        variance, weights = self.finest / spread[4:, 4:].mean(), bins.blocks**0.25
        terms = np.stack([self.light, np.ones(self.count)], 1) * (weights / variance)[:, None]
        slope, floor = scipy.optimize.nnls(terms, weights)[0]
        if not self.hypothesis.fits_floor and self.light.any():
            slope = np.median(variance[self.light > 0] / self.light[self.light > 0])
        p[_SLOPE] = np.log(max(slope, 0.1 * (variance.min() / _USUAL_PHOTONS) ** 0.5))
        p[_FLOOR] = np.log(max(floor, 0.1 * variance.min()))
        p[_POWER], p[_BLUR] = _PRIOR_MEANS[_POWER], 0.2
        unexplained = 1 - variance * spread[0, 0] / np.exp(self.logs[:, 0, 0])
        p[_SHARED : _SHARED + self.count] = np.sqrt(unexplained.clip(0.05))
        return p

    def mode(self) -> Law:
        """Levenberg–Marquardt. SciPy's takes ten times as long, as it cannot batch its calls."""
        given, p = self.hypothesis, self.start()
        free = np.ones(len(p), bool)
        free[[_SLOPE, _FLOOR, _ALL_BINS]] = given.fits_slope, given.fits_floor, not given.fits_slope
        free[_WHITE] = free[_SPREAD] = given.fits_spread
        axes, identity = np.eye(len(p))[free], np.eye(free.sum())
        for _ in range(_MOST_STEPS):
            here, *near = self.residuals(p + np.concatenate([0 * axes[:1], 1e-6 * axes]))
            jacobian, cost = (np.array(near) - here) / 1e-6, here @ here
            curvature, gradient = jacobian @ jacobian.T, jacobian @ here
            damped = curvature + _DAMPINGS[:, None, None] * identity
            trials = p - np.linalg.solve(damped, gradient[None, :, None])[..., 0].clip(-2, 2) @ axes
            with np.errstate(all="ignore"):
                costs = np.nan_to_num((self.residuals(trials) ** 2).sum(1), nan=np.inf)
            gain = cost - costs.min()
            if gain > 0:
                p, cost = trials[costs.argmin()], costs.min()
            if gain < _SMALL_GAIN:
                break
        covariance = axes.T @ np.linalg.inv(curvature + _DAMPINGS[0] * identity) @ axes
        return self._law(p, float(cost), covariance[:2, :2])

    def _law(self, p: np.ndarray, cost: float, covariance: np.ndarray) -> Law:
        """Return the law that these fitted parameters describe, with its standard errors."""
        slope, floor, white = (float(values[0]) for values in self.line(p[None]))
        shares = np.array([slope * self.typical_light, floor])
        shares /= shares.sum() or 1
        noise, scene, _ = (values[0] for values in self.energies(p[None]))
        weights = 1 / (self.variances + (_SCENE_ERROR * scene / noise) ** 2)
        misses = (weights * (self.logs - np.log(noise + scene))).sum(0)
        beyond_chance = (misses**2 / weights.sum(0) - 2).sum() / weights.sum()
        return Law(
            self.hypothesis,
            cost,
            slope,
            floor,
            white,
            p[_SPREAD] if self.hypothesis.fits_spread else None,
            float(covariance[0, 0]) ** 0.5,
            float(shares @ covariance @ shares) ** 0.5,
            max(float(beyond_chance), 0) ** 0.5,
        )
