"""Find an operator's facts by applying it, for operators that do not state them."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpwp._backend.modes import readable, tracing
from torchpwp.operators.maps import LinearMap

_CONVOLUTION_TOLERANCE = 0.02  # The relative error that still passes for a convolution.
_FAINTEST = 1e-5  # Of a PSF's peak. An FFT's rounding stays below this.
_ALIKE = 0.8  # The correlation of two sinograms above which they come from the same scan.
_verdicts: weakref.WeakKeyDictionary[nn.Module, dict[Hashable, bool]] = weakref.WeakKeyDictionary()


def remembered(operator: nn.Module, question: Hashable, probe: Callable[[], bool]) -> bool:
    """The answer of `probe`, which runs once for each operator.

    A graph that is being recorded cannot read values. It gets the last answer, or else True.
    """
    known = _verdicts.setdefault(operator, {})
    if question not in known and not tracing():
        with torch.no_grad():
            known[question] = probe()
    return known.get(question, True)


def blank_for(operator: nn.Module) -> Tensor:
    """An empty tensor with the precision and device of the operator's largest array."""
    held = [t for t in (*operator.parameters(), *operator.buffers()) if t.is_floating_point()]
    largest = max((t for t in held if t.ndim), key=Tensor.numel, default=torch.empty(0))
    return torch.empty(0, dtype=largest.dtype, device=largest.device)


def impulse_response(
    operator: LinearMap, shape: tuple[int, ...], like: Tensor, place: tuple[int, ...] | None = None
) -> Tensor:
    """The data of one unit of light at `place`, which is the image's centre by default."""
    impulse = like.new_zeros(1, *shape)
    impulse[(0, *(place or (size // 2 for size in shape)))].fill_(1)
    return operator.forward(impulse)


def trimmed(psfs: Tensor) -> Tensor:
    """A flat batch of PSFs without their empty margins. They stay centred on index size // 2."""
    lit = psfs.detach().abs().amax(0) > _FAINTEST * psfs.detach().abs().max()
    for dim, places in enumerate(lit.nonzero(as_tuple=True), 1):
        middle = psfs.shape[dim] // 2
        reach = int((places - middle).abs().max())
        if 2 * reach + 1 < psfs.shape[dim]:
            psfs = psfs.narrow(dim, middle - reach, 2 * reach + 1)
    return psfs


def convolves(operator: LinearMap, shape: tuple[int, ...], like: Tensor) -> bool:
    """Whether the map acts as its central impulse response does, away from the edges."""
    psfs, dims = impulse_response(operator, shape, like), tuple(range(1, 1 + len(shape)))
    if psfs.shape[1:] != shape:
        return False
    if (sums := readable(psfs.sum(dims))) is None or not (sums > 0).all():
        return sums is None
    probe = like.new_tensor(np.random.default_rng(0).random((1, *shape)))
    transfer = torch.fft.rfftn(psfs.roll([-(n // 2) for n in shape], dims), dim=dims)
    expected = torch.fft.irfftn(torch.fft.rfftn(probe, dim=dims) * transfer, shape, dims)
    inner = (..., *(slice(n // 4, n - n // 4) for n in shape))
    miss, size = (
        t[inner].flatten(1).norm(dim=1) for t in (operator.forward(probe) - expected, expected)
    )
    close = readable(miss <= _CONVOLUTION_TOLERANCE * size)
    return close is None or bool(close.all())


def scans(operator: nn.Module, geometry: Any) -> bool:
    """Whether the operator's data are the sinograms of this geometry, if weighted or blurred.

    A spot off the axis must leave the same track in both.
    """
    from torchpwp.operators.tomography.projection import project

    axes = np.meshgrid(
        *(np.linspace(-1, 1, n) for n in geometry.image_shape), indexing="ij", sparse=True
    )
    squared = sum((axis - at) ** 2 for axis, at in zip(axes[::-1], (0.4, 0.2, -0.2), strict=False))
    spot = blank_for(operator).new_tensor(np.exp(-squared / 0.05))[None]
    try:
        data = operator(spot)
    except (RuntimeError, ValueError):  # It holds arrays that fit another shape.
        return False
    if data.shape[-len(axes) :] != geometry.sinogram_shape:
        return False
    track = project(geometry, spot, False).flatten()
    alike = torch.cosine_similarity(data.reshape(-1, len(track)).to(track), track[None], eps=1e-30)
    return bool((alike > _ALIKE).all())
