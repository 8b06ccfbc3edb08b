"""Find point sources in a frame, and fit the PSF to each on a sky of its own.

See Stetson, "DAOPHOT: a computer program for crowded-field stellar photometry" (1987).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

# All set by hand. `experiments.random_cameras` measures the outcome.
_FAINTEST_WING, _CORE = 1e-6, 0.01  # Shares of the PSF's peak.
_REACHES = 4, 24  # The least and the most pixels from a patch's middle to its edge.
_MOST_VALUES = 1 << 21  # In all patches together. The faintest sources give way.
_STEPS, _LANCZOS, _FARTHEST = 6, 4, 1.5  # The last is in pixels from where a source was found.
_WIDENINGS = -0.2, 0.6  # The variance that a source may add to the PSF's, in square pixels.
_SURE_OF_WIDTH = 15  # A source of fewer standard deviations is taken for a point.
_PSF_ERROR, _MISFIT, _OVERLAP = 0.03, 0.1, 0.2  # Shares of a source's light.
_DRAWS = 32  # Of the noise, for the errors.
_HALF_LAPLACIAN = np.array([[[0, 1, 0], [1, -4, 1], [0, 1, 0]]]) / 2


class Frame(NamedTuple):
    """Arrays of one shape. A pixel's variance is `light + floor`."""

    light: np.ndarray  # The counts less their background. Where clipped, a lower bound.
    floor: np.ndarray
    scale: np.ndarray  # The exposure.
    used: np.ndarray
    clipped: np.ndarray  # Such a pixel is not used.

    @staticmethod
    def of(*arrays: np.ndarray) -> Frame:
        """Return the frame of arrays that broadcast, and that may hold anything where unseen."""
        light, floor, scale, used, clipped = np.broadcast_arrays(*arrays)
        maps = (np.where(used | clipped, v, 0).astype(np.float32) for v in (light, floor, scale))
        return Frame._make((*maps, used, clipped))


class Sources(NamedTuple):
    """Sources that the PSF describes."""

    image: np.ndarray  # Each source's flux, on the few pixels round its place.
    light: np.ndarray  # The counts that they give.
    number: int
    variance: Callable[[], np.ndarray]  # Computes that of the image.


def fit_sources(frame: Frame, psf: np.ndarray, least: float) -> Sources | None:
    """Return the sources of over `least` standard deviations, or None if there are none."""
    core, shift = _cropped(psf)
    places = _peaks(frame, core, least)
    if not len(places):
        return None
    fit = _Fit(frame, core, places)
    if not ((fit.significance > least) & fit.is_point_like()).any():
        return None
    # A bright source hides its neighbours until it has been taken away.
    more = _peaks(frame._replace(light=frame.light - fit.light()), core, least, fit)
    if len(more):
        fit = _Fit(frame, core, np.concatenate([places, more])[: _MOST_VALUES // core.size])
    kept = (fit.significance > least) & fit.is_point_like()
    if not kept.any():
        return None
    variance = functools.partial(fit.image_variance, kept, shift)
    return Sources(fit.image(kept, shift), fit.light(kept).clip(0), int(kept.sum()), variance)


def significance(frame: Frame, psf: np.ndarray, known: np.ndarray | float = 0) -> np.ndarray:
    """Return the response to the PSF over the local sky, in standard deviations.

    `known` is light that was taken out of the frame, and has left its noise.
    """
    seen = frame.used | frame.clipped
    area = scipy.ndimage.uniform_filter(seen.astype(np.float32), psf.shape).clip(1e-3)
    light = np.where(seen, frame.light, 0).astype(np.float32)
    sky = scipy.ndimage.uniform_filter(light, psf.shape) / area
    kernel = (psf - psf.mean()).astype(np.float32)[::-1, ::-1]
    filled = np.pad(np.where(seen, light, sky), len(psf) // 2, "symmetric")
    response = scipy.signal.oaconvolve(filled, kernel, "valid") / np.linalg.norm(kernel)
    return response / np.sqrt((sky + frame.floor).clip(0) + known + 1)


def _cropped(psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a square round the PSF's peak, and how far that peak is from the PSF's centre."""
    peak = np.array(np.unravel_index(psf.argmax(), psf.shape))
    reach = np.abs(np.argwhere(psf > _FAINTEST_WING * psf.max()) - peak).max() + 1
    reach = int(np.clip(reach, *_REACHES))
    core = np.pad(psf.clip(0), reach)[peak[0] :, peak[1] :][: 2 * reach + 1, : 2 * reach + 1]
    return core.astype(float), peak - np.array(psf.shape) // 2


def _peaks(frame: Frame, psf: np.ndarray, least: float, fit: _Fit | None = None) -> np.ndarray:
    """Return the places of likely sources, the clearest first, but none in the core of a `fit`."""
    known = 0 if fit is None else scipy.ndimage.maximum_filter(fit.light().clip(0), 3)
    scores = significance(frame, psf, known + (_MISFIT * known) ** 2)
    # The fit is the better judge, since a source's own light raises the sky here.
    found = (scores > 0.7 * least) & (scores == scipy.ndimage.maximum_filter(scores, 5))
    if fit is not None:
        taken = np.zeros_like(found)
        taken[tuple(fit.places.T)] = True
        found &= ~scipy.ndimage.maximum_filter(taken, 5) & ~frame.clipped
    return np.argwhere(found)[np.argsort(-scores[found])][: _MOST_VALUES // psf.size]


class _Fit:
    """Gauss–Newton steps on each source's flux, place, width and sky, all at once."""

    def __init__(self, frame: Frame, psf: np.ndarray, places: np.ndarray) -> None:
        self.frame, self.psf, self.places, self.reach = frame, psf, places, len(psf) // 2
        self.padded = tuple(size + 2 * self.reach for size in frame.light.shape)
        rows, columns = (places[:, :, None] + np.arange(len(psf))).swapaxes(0, 1)
        self.pixels = rows[:, :, None] * self.padded[1] + columns[:, None]
        self.counts, self.floor, self.scale, self.used = map(self._patches, frame[:4])
        self.offsets, self.widenings = np.zeros((len(places), 2)), np.zeros(len(places))
        self.models, self.significance = np.zeros(self.pixels.shape), np.zeros(len(places))
        self.variance = (self.counts + self.floor).clip(0).mean((1, 2), keepdims=True) + 1
        for step in range(_STEPS):
            self._step(moves=step > 0)

    def light(self, kept: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the counts that these sources give."""
        total = np.bincount(
            self.pixels[kept].ravel(), self.models[kept].ravel(), np.prod(self.padded)
        )
        return total.reshape(self.padded)[self.reach : -self.reach, self.reach : -self.reach]

    def is_point_like(self) -> np.ndarray:
        """Return whether each source's core is as the model says, but for noise and a little."""
        near = self.used * scipy.ndimage.maximum_filter(self.psf > _CORE * self.psf.max(), 3)
        light = self._patches(self.light())
        noise = near * ((self.sky + light + self.floor).clip(0) + 1)
        squares = (near * (self.counts - light - self.sky) ** 2).sum((1, 2))
        chance = noise.sum((1, 2)) + 4 * np.sqrt(2 * (noise**2).sum((1, 2)))
        own = (near * self.models**2).sum((1, 2))
        fits = squares < chance + _MISFIT**2 * own
        # A row of sources can mimic a fibre.
        fits &= (near * self.models * (light - self.models)).sum((1, 2)) < _OVERLAP * own
        # A clipped pixel is a lower bound on its count.
        bounds = self._patches(self.frame.clipped) * self.counts
        fits &= ((bounds == 0) | (light + self.sky >= (1 - 3 * _MISFIT) * bounds)).all((1, 2))
        return fits & (self.widenings < _WIDENINGS[1]) & (np.abs(self.offsets) < _FARTHEST).all(1)

    def image(self, kept: np.ndarray, shift: np.ndarray, errors: Any = 0) -> np.ndarray:
        """Share each flux among the nearest pixels, so that its centroid and its width are kept.

        `errors` are added to each source's flux, its two offsets and its widening.
        """
        found = np.column_stack([self.fluxes, self.places + self.offsets - shift, self.widenings])
        fluxes, places, widenings = np.split(found[kept] + errors, [1, 3], 1)
        image, (first, part) = np.zeros(self.frame.light.shape), np.divmod(places, 1)
        side = (widenings - part * (1 - part)).clip(0) / 2
        rest, middle = 1 - part, 1 - 2 * side
        shares = [
            rest * side,
            rest * middle + part * side,
            rest * side + part * middle,
            part * side,
        ]
        weights = np.stack(shares, -1)
        rows, columns = (
            (first[:, axis, None] + np.arange(-1, 3)).astype(int).clip(0, image.shape[axis] - 1)
            for axis in (0, 1)
        )
        values = fluxes[..., None] * weights[:, 0, :, None] * weights[:, 1, None]
        np.add.at(image, (rows[:, :, None], columns[:, None]), values)
        return image

    def image_variance(self, kept: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return how far `image` scatters when the photons' noise goes through the fit."""
        noise = (self.sky + self.floor + self._patches(self.light())).clip(0)[kept]
        noise, fluxes = np.sqrt(noise).reshape(len(noise), -1, 1), self.fluxes[kept, None]
        inverse = np.linalg.solve(self.normal[kept], self.weighted[kept])
        rng, image, total = np.random.default_rng(0), self.image(kept, shift), 0.0
        for _ in range(_DRAWS):
            errors = (inverse @ (noise * rng.normal(size=noise.shape)))[:, :4, 0]
            errors[:, 1:] /= fluxes
            total += (self.image(kept, shift, errors) - image) ** 2
        return np.asarray(total / _DRAWS)

    def _patches(self, values: np.ndarray) -> np.ndarray:
        return np.pad(values, self.reach).ravel()[self.pixels]

    def _shapes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each source's PSF, and its slopes in the two offsets and the widening."""
        # Shifting the root keeps the PSF from ringing below zero.
        steps = np.arange(len(self.psf))
        lags = np.arange(1 - len(steps), len(steps)) - self.offsets[..., None]

        def shifts(lags: np.ndarray) -> np.ndarray:
            taps = np.sinc(lags) * np.sinc(lags / _LANCZOS) * (np.abs(lags) < _LANCZOS)
            taps /= taps.sum(-1, keepdims=True)
            return taps[..., steps[:, None] - steps + steps[-1]].swapaxes(0, 1)

        (down, across), (further_down, further_across) = shifts(lags), shifts(lags - 0.01)
        pairs = (down, across), (further_down, across), (down, further_across)
        here, *moved = ((a @ np.sqrt(self.psf) @ b.swapaxes(1, 2)) ** 2 for a, b in pairs)
        wider = scipy.ndimage.correlate(here, _HALF_LAPLACIAN)
        slopes = [(there - here) / 0.01 for there in moved]
        return here + self.widenings[:, None, None] * wider, np.stack([*slopes, wider], 1)

    def _step(self, *, moves: bool) -> None:
        """Take a Gauss–Newton step on each source's flux, place, width and sky."""
        shape, slopes = self._shapes()
        is_clear = self.significance > _SURE_OF_WIDTH
        free = np.stack([np.full(len(shape), moves)] * 2 + [is_clear], 1)
        terms = np.concatenate([shape[:, None], slopes * free[..., None, None]], 1)
        terms = np.concatenate([terms * self.scale[:, None], self.scale[:, None]], 1)
        terms = terms.reshape(len(shape), 5, -1)
        weighted = terms * (self.used / self.variance).reshape(len(shape), 1, -1)
        own = np.where(self.used, self.counts - self._patches(self.light()) + self.models, 0)
        normal = weighted @ terms.swapaxes(1, 2)
        normal += np.eye(5) * (1e-9 * normal[:, :1, :1] + 1e-30)
        self.normal, self.weighted = normal, weighted
        solution = np.linalg.solve(normal, weighted @ own.reshape(len(own), -1, 1))[..., 0]
        self.fluxes, self.sky = solution[:, 0].clip(0), solution[:, 4, None, None] * self.scale
        change = (solution[:, 1:4] / (self.fluxes[:, None] + 1e-30)).clip(-0.5, 0.5)
        change[:, 2] = (self.widenings + change[:, 2]).clip(*_WIDENINGS) - self.widenings
        self.offsets = (self.offsets + change[:, :2]).clip(-_FARTHEST, _FARTHEST)
        self.widenings = self.widenings + change[:, 2]
        shape = shape + np.einsum("nk,nkij->nij", change, slopes)
        self.models = self.fluxes[:, None, None] * self.scale * shape
        sky_variance = (self.sky + self.floor).clip(0) + 1
        self.significance = np.sqrt((self.models**2 / sky_variance).sum((1, 2)))
        light = self._patches(self.light()).clip(0)
        highest = (self.used * self.models).max((1, 2), keepdims=True)
        self.variance = sky_variance + light + _PSF_ERROR**2 * (highest**2 + light**2)


def outshone(frame: Frame, sources: Sources) -> np.ndarray:
    """Return True where the error of a source's PSF may exceed the noise, and so hide the sky."""
    light = scipy.ndimage.maximum_filter(sources.light, 3)
    noise = np.sqrt((frame.light + frame.floor).clip(0) + 1)
    return (_MISFIT * light > noise) | (frame.clipped & (light > noise))
