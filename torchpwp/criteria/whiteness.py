"""The whiteness of a standardized Poisson residual."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchpwp._backend import checks
from torchpwp._backend.devices import is_full_featured
from torchpwp._backend.modes import full_precision
from torchpwp._backend.numerics import fast_length

_VALUES_AT_ONCE = 1 << 21
# The variance's floor, over the mean count and over a pixel's count. Heuristics; see `variance`.
_FLOOR_OF_MEAN, _FLOOR_OF_COUNT = 1e-3, 0.1


def whiteness(z: Any, *, ndim: int = 2) -> Tensor:
    """W(z) = Σₗ (Σᵢ zᵢ zᵢ₊ₗ)² / ‖z‖⁴: the squared normalized autocorrelation, over all lags l.

    Lags do not wrap round. White noise scores about 2, and correlation raises the score. A single
    spike scores 1, and so does an all-zero `z`. See Bevilacqua, Lanza, Pragliola and Sgallari,
    "Whiteness-based parameter selection for Poisson data in variational image processing".

    Args:
        z: A residual, in any unit.
        ndim: How many trailing dimensions make one image. Each image gets one value.

    >>> whiteness(torch.tensor([[1.0, 1.0]]))
    tensor(1.5000)
    """
    z = checks.as_float(z, "z")
    checks.check_ndim(z, checks.check_integer(ndim, "ndim"), "z")
    checks.check_values(z, "z")
    return precise_whiteness(z, ndim).to(z.dtype)


def precise_whiteness(z: Tensor, ndim: int) -> Tensor:
    """W, summed in float64: near its minimum it varies in the fourth digit."""
    # By Parseval. The real FFT holds each column but the first and the Nyquist one only once.
    wide = torch.float64 if is_full_featured(z.device) else torch.float32
    lengths, by_column = _lengths(z, ndim), []
    for power in _power_spectrum(z, ndim):
        rows = power.reshape(*power.shape[:-ndim], -1, power.shape[-1])
        by_column.append(torch.stack([p.sum(-2, dtype=wide) for p in (rows, rows * rows)]))
    columns = torch.arange(lengths[-1] // 2 + 1, device=z.device)
    weights = 2 - (2 * columns % lengths[-1] == 0).to(wide)
    energy, squares = (torch.cat(by_column, -1) * weights).sum(-1)
    empty = energy == 0
    return torch.where(empty, 1, squares * math.prod(lengths) / (energy + empty) ** 2)


def autocorrelation(z: Tensor, ndim: int) -> Tensor:
    """Return the normalized autocorrelation, with lag 0 in the middle of 2n − 1 lags."""
    lags = torch.fft.irfftn(torch.cat(list(_power_spectrum(z, ndim)), -1), _lengths(z, ndim))
    for dim in range(-ndim, 0):
        lags = lags.roll(z.shape[dim] - 1, dim).narrow(dim, 0, 2 * z.shape[dim] - 1)
    peak = lags.amax(tuple(range(-ndim, 0)), keepdim=True)
    return lags / peak.clamp_min(torch.finfo(z.dtype).tiny)


def _lengths(z: Tensor, ndim: int) -> list[int]:
    """Return the FFT's lengths, which are long enough that no lag wraps round."""
    return [fast_length(2 * operator.index(size) - 1) for size in z.shape[-ndim:]]


def _power_spectrum(z: Tensor, ndim: int) -> Iterator[Tensor]:
    """Yield the zero-padded power spectrum, a few columns at a time if it is large.

    Padded, a volume has eight times its size.
    """
    dims, lengths = tuple(range(-ndim, 0)), _lengths(z, ndim)
    # W ignores scale, and fourth powers overflow float32 easily.
    peak = z.detach().abs().amax(dims, keepdim=True)
    z = z / (peak + (peak == 0))
    if ndim == 1 or math.prod(lengths) <= _VALUES_AT_ONCE:
        spectra = iter([torch.fft.rfftn(z, lengths, dims)])
    else:
        columns = max(8, _VALUES_AT_ONCE // 8 // math.prod(lengths[:-1]))
        parts = torch.fft.rfft(z, lengths[-1]).split(columns, -1)
        spectra = (torch.fft.fftn(part, lengths[:-1], dims[:-1]) for part in parts)
    return (spectrum.real**2 + spectrum.imag**2 for spectrum in spectra)


def _mean(values: Tensor, mask: Tensor | None, ndim: int) -> Tensor:
    """Return each sample's mean over the pixels in use, in a shape that broadcasts."""
    dims = tuple(range(-ndim, 0))
    if mask is None:
        return values.mean(dims, keepdim=True)
    mask = mask.expand_as(values)
    return (values * mask).sum(dims, keepdim=True) / mask.sum(dims, keepdim=True).clamp_min(1)


def _varies(counts: Tensor, mask: Tensor | None, ndim: int) -> Tensor:
    """Return whether each sample's counts differ from pixel to pixel.

    A blank frame has no noise to be white. Its residual is the rate's own faint pattern.
    """
    dims = tuple(range(-ndim, 0))
    low, high = (
        counts if mask is None else counts.where(mask > 0, v) for v in (math.inf, -math.inf)
    )
    return high.amax(dims, keepdim=True) > low.amin(dims, keepdim=True)


def variance(rate: Tensor, counts: Tensor, mask: Tensor | None, ndim: int) -> Tensor:
    """λ, kept off zero. One photon where λ ≈ 0 would be a spike, and a spike looks white."""
    mean = _mean(counts, mask, ndim)
    floor = torch.minimum(_FLOOR_OF_MEAN * mean, _FLOOR_OF_COUNT * counts.clamp_min(1))
    return torch.maximum(rate, floor.clamp_min(0) + 1e-12)


def standardized_residual(
    rate: Tensor, counts: Tensor, mask: Tensor | None, ndim: int, *, center: bool
) -> Tensor:
    """Return (counts − rate)/√rate, with zeros under the mask."""
    z = (counts - rate) * variance(rate, counts, mask, ndim).rsqrt()
    if center:
        z = z - _mean(z, mask, ndim)
    return z if mask is None else z * mask


def read_variance(read_noise: Any, rate: Tensor, mask: Tensor | None) -> Tensor:
    """Check a user's read noise, and return its square."""
    deviation = checks.as_float(read_noise, "read_noise").to(rate)
    checks.check_broadcasts(deviation, rate.shape, "read_noise")
    deviation = deviation if mask is None else deviation.where(mask != 0, 0)
    checks.check_values(deviation, "read_noise", sign="non-negative")
    return deviation**2


class WhitenessLoss(nn.Module):
    """The `whiteness` of the standardized residual (counts − rate)/√rate, as a loss.

    A blank frame, whose counts are all the same, scores 1 and passes no gradient. Use this loss to
    tune μ or a few other parameters, and `TrainingLoss` or `HeldOutWhitenessLoss` for a network.
    See Bevilacqua, Lanza, Pragliola and Sgallari, "Whiteness-based parameter selection for Poisson
    data in variational image processing".

    Args:
        center: Subtract the residual's mean first. False is the paper's principle, in which that
            one frequency can dominate W at low counts.
        reduction: "mean", "sum", or "none" for one value per sample.
        ndim: How many trailing dimensions make one sample.

    >>> rate = torch.full((64, 64), 9.0)
    >>> WhitenessLoss()(rate, torch.poisson(rate)).round()
    tensor(2.)
    """

    def __init__(self, center: bool = True, reduction: str = "mean", *, ndim: int = 2) -> None:
        super().__init__()
        self.center = bool(center)
        self.reduction = checks.check_choice(reduction, "reduction", ("mean", "sum", "none"))
        self.ndim = checks.check_integer(ndim, "ndim")

    def forward(
        self, rate: Tensor, counts: Tensor, mask: Tensor | None = None, *, read_noise: Any = None
    ) -> Tensor:
        """Return the whiteness W of the residual, which is about 2 for white noise.

        Args:
            rate: The estimate λ, in photons.
            counts: The measurement, in photons.
            mask: True where a pixel is used.
            read_noise: The standard deviation of the read noise, in photons.
        """
        rate = checks.as_float(rate, "rate")
        counts = checks.as_tensor(counts, "counts").to(rate)
        checks.check_ndim(counts, self.ndim, "counts")
        checks.check_broadcasts(counts, rate.shape, "counts")
        checks.check_trailing(counts, tuple(rate.shape[-self.ndim :]), "counts")
        counts = counts.expand_as(rate)
        if mask is not None:
            used = checks.as_tensor(mask, "mask").to(rate.device) != 0
            checks.check_broadcasts(used, rate.shape, "mask")
            rate, counts, mask = rate.where(used, 1), counts.where(used, 0), used.to(rate)
        checks.check_values(counts, "counts", sign="non-negative" if read_noise is None else "any")
        varies = _varies(counts, mask, self.ndim)
        if read_noise is not None:
            shift = read_variance(read_noise, rate, mask)
            rate, counts = rate + shift, counts + shift
        checks.check_values(rate, "rate")
        with full_precision(rate.device):
            z = standardized_residual(rate, counts, mask, self.ndim, center=self.center)
            scores = precise_whiteness(z * varies, self.ndim).to(rate.dtype)
        if self.reduction == "none":
            return scores
        return scores.mean() if self.reduction == "mean" else scores.sum()

    def extra_repr(self) -> str:
        return f"center={self.center}, reduction={self.reduction!r}, ndim={self.ndim}"
