"""Make a PSF as it was measured into one that the solver can use."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from torchpwp._backend.diagnostic import Diagnostic, finding

# Set by hand, on simulated beads.
_LEVEL_TO, _STANDS_OUT = 0.1, 8  # A share of the pedestal, and standard deviations of its noise.
_MATTERS = 0.005  # The pedestal's share of all the light.
_SMALLEST_BEAD = 7  # Pixels across. A smaller array has no room round its PSF.


def without_pedestal(psf: np.ndarray, notes: list[Diagnostic]) -> np.ndarray:
    """A PSF's own wings fall towards the border, and a pedestal does not."""
    if min(psf.shape[-2:]) < _SMALLEST_BEAD:
        return psf
    rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in psf.shape[-2:])
    depth, width = np.minimum.outer(rows, columns), max(1, min(psf.shape[-2:]) // 10)
    border, inner = psf[..., depth < width], psf[..., (depth >= width) & (depth < 2 * width)]
    level = float(np.median(border))
    noise = 1.4826 * float(np.median(np.abs(np.diff(border, 2)))) / 6**0.5
    if noise > 0:
        level = float(border.clip(level - 3 * noise, level + 3 * noise).mean())
    is_level = abs(np.median(inner) - level) <= _LEVEL_TO * abs(level) + noise
    stands_out = psf.max() - level > max(_STANDS_OUT * noise, 0.05 * level)
    matters = abs(level) * psf.size + noise * psf.size**0.5 > _MATTERS * np.abs(psf).sum()
    if not (is_level and stands_out and matters):
        return psf
    psf = psf - level
    # Far from the bead there is only noise, and clipping that would make a pedestal again.
    smooth = scipy.ndimage.gaussian_filter(psf, 1)
    parts, _ = scipy.ndimage.label(smooth > 2 * noise * (4 * np.pi) ** (-psf.ndim / 4))
    bead = scipy.ndimage.binary_dilation(parts == parts.flat[smooth.argmax()])
    notes.append(finding("psf-pedestal", level=level))
    return np.where(bead, psf, 0).clip(0)


def resampled(psf: np.ndarray, sizes: Sequence[float]) -> np.ndarray:
    """`sizes` are those of its pixels, in the image's. A new pixel gets the light on its area."""
    for axis, size in enumerate(sizes):
        if size != 1:
            length = psf.shape[axis]
            edges = (np.arange(length + 1) - length // 2 - 0.5) * size
            reach = max(0, int(np.ceil(np.abs(edges).max() - 0.5 - 1e-6)))
            wanted = (np.arange(-reach, reach + 2) - 0.5).clip(edges[0], edges[-1])
            below = np.insert(psf.cumsum(axis), 0, 0, axis)
            psf = np.diff(
                scipy.interpolate.PchipInterpolator(edges, below, axis)(wanted), axis=axis
            )
    return psf


def shift_of(psf: np.ndarray) -> np.ndarray:
    """Of its bright part from the centre. A ring or a streak may straddle that."""
    bright = (psf - 0.5 * psf.max()).clip(0)
    peak, middle = np.unravel_index(psf.argmax(), psf.shape), np.array(psf.shape) // 2
    if _wraps(psf):
        return np.array(peak) - middle
    return np.array(scipy.ndimage.center_of_mass(bright)) - middle


def _wraps(psf: np.ndarray) -> bool:
    """As an FFT keeps it, with the peak in a corner and its flanks in the others."""
    peak = np.unravel_index(psf.argmax(), psf.shape)
    in_corner = all(place in (0, size - 1) for place, size in zip(peak, psf.shape, strict=True))
    return (
        in_corner
        and min(psf.shape[-2:]) >= 5
        and psf[tuple(n // 2 for n in psf.shape)] < 0.1 * psf.max()
    )


def centred(psf: np.ndarray) -> np.ndarray:
    """By whole pixels, which costs no sharpness."""
    shift = shift_of(psf).round().astype(int)
    if not _wraps(psf):
        psf = np.pad(psf, [(abs(s), abs(s)) for s in shift])
    return np.roll(psf, -shift, range(psf.ndim))


def cropped(psf: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Round its centre, to fit inside `shape`."""
    reaches = [
        None if n <= size else (size - 1) // 2 for n, size in zip(psf.shape, shape, strict=True)
    ]
    return psf[
        tuple(
            slice(None) if r is None else slice(n // 2 - r, n // 2 + r + 1)
            for n, r in zip(psf.shape, reaches, strict=True)
        )
    ]
