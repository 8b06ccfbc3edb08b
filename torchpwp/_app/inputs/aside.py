"""What is kept out of a frame's solve, whatever the prior, and put back into its image."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from torchpwp._backend.modes import to_numpy
from torchpwp.operators.base import LinearOperator
from torchpwp.solvers.point_fit import Frame, Sources, fit_sources, outshone

_BRIGHT = 40  # Standard deviations of the sky, from which a prior rings round a source. By hand.
_ONE_PIXEL = 0.9  # The share of a PSF's light in its peak, from which it does not blur.


class Aside(NamedTuple):
    """Parts of an image, in photons."""

    kept: np.ndarray | None = None  # True for the pixels that stay as they came,
    values: np.ndarray | None = None  # and their values.
    variances: np.ndarray | None = None  # Of those values.
    sources: np.ndarray | None = None  # An image to add,
    noise: np.ndarray | float = 0.0  # and its variance, if errors are wanted.

    @staticmethod
    def of(
        kept: np.ndarray, counts: np.ndarray, background: Any, scale: Any, excess: float
    ) -> Aside:
        """Keep these pixels of the counts, whose variance is `excess` times Poisson's."""
        if not kept.any():
            return Aside()
        counts, background, scale = (
            v[kept] for v in np.broadcast_arrays(counts, background, scale)
        )
        return Aside(kept, (counts - background) / scale, excess * counts.clip(0) / scale**2)

    @property
    def is_empty(self) -> bool:
        return self.kept is None and self.sources is None

    def put_back(self, image: np.ndarray, least: Any) -> np.ndarray:
        """Return the image with these parts. No kept pixel goes below `least`."""
        if self.kept is not None and self.values is not None:
            image = image.copy()
            image[self.kept] = self.values.clip(np.broadcast_to(least, image.shape)[self.kept])
        return image if self.sources is None else image + self.sources

    def added_to_errors(self, errors: np.ndarray) -> np.ndarray:
        """Return the image's expected errors with the noise of these parts."""
        variance = errors**2 + self.noise
        if self.kept is not None:
            variance[self.kept] = self.variances
        return np.sqrt(variance)


def bright_sources(frame: Frame, operator: LinearOperator) -> tuple[Sources, np.ndarray] | None:
    """Return the point sources that would spoil the sky, and the pixels where they hide it.

    Every prior rings round them, and only the bound of zero stops that. So their light becomes a
    background for the rest.
    """
    if frame.light.ndim != 2 or (kernel := operator.convolution_kernel(frame.light.shape)) is None:
        return None
    if (psf := to_numpy(kernel[0])).max() > _ONE_PIXEL * psf.sum():
        return None
    if (sources := fit_sources(frame, psf, _BRIGHT)) is None:
        return None
    hidden = outshone(frame, sources)
    return (sources, hidden) if (frame.used & ~hidden).any() else None
