"""Bound MᵀM by a diagonal in a spectral basis, knowing only how to apply M."""

from __future__ import annotations

import math
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpwp._core.linear import TensorMap
from torchpwp._core.modes import to_numpy
from torchpwp._operators.basis import Basis

_LANCZOS_STEPS = 20
_SAFETY = 1.05  # Lanczos approaches the top eigenvalue from below.
_RINGS_PER_OCTAVE = 2


class _Measurement(NamedTuple):
    conditions: Hashable
    response: np.ndarray | None
    majorant: np.ndarray


_measurements: weakref.WeakKeyDictionary[Any, _Measurement] = weakref.WeakKeyDictionary()


@torch.no_grad()
def measured_majorant(
    owner: torch.nn.Module,
    forward: TensorMap,
    adjoint: TensorMap,
    basis: Basis,
    like: Tensor,
    identity: Hashable | None = None,
) -> Tensor:
    """The bound, cached for as long as `owner` lives and the map stays the same.

    A map without an `identity` may change in any way between calls, so it is recognized by its
    response to a fixed probe.
    """
    if like.is_meta:
        return like.new_ones((1,) * len(basis.shape))
    probe = _constant(np.random.default_rng(0).standard_normal((1, *basis.shape)), like)
    response = to_numpy(forward(probe)) if identity is None else None
    conditions = (basis, like.dtype, identity)
    known = _measurements.get(owner)
    if known is None or known.conditions != conditions or _differ(known.response, response):
        majorant = _measure(lambda x: adjoint(forward(x)), basis, probe)
        known = _measurements[owner] = _Measurement(conditions, response, majorant)
    return _constant(known.majorant, like)


def _constant(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=like.dtype, device=like.device)


def _differ(old: np.ndarray | None, new: np.ndarray | None) -> bool:
    if old is None or new is None:
        return False
    return old.shape != new.shape or bool(np.linalg.norm(old - new) > 1e-3 * np.linalg.norm(old))


def _measure(gram: TensorMap, basis: Basis, probe: Tensor) -> np.ndarray:
    norm = _top_eigenvalue(gram, probe + 1, steps=_LANCZOS_STEPS)
    if not norm > 0:
        raise ValueError("the operator maps every image to zero, or its adjoint is not its adjoint")
    if basis.periodic and (exact := _circulant(gram, basis, probe)) is not None:
        return exact
    envelope = _envelope(gram, basis, probe)
    root = _constant(envelope**-0.5, probe)
    scale = _top_eigenvalue(
        lambda x: basis.filter(gram(basis.filter(x, root)), root), probe, steps=_LANCZOS_STEPS
    )
    # An operator far from shift-invariant is bounded more tightly by its norm.
    if scale * envelope.mean() >= norm:
        return np.full((1,) * len(basis.shape), _SAFETY * norm)
    return _SAFETY * scale * envelope


def _circulant(gram: TensorMap, basis: Basis, probe: Tensor) -> np.ndarray | None:
    """The spectrum itself, if the map is a circular convolution."""
    impulse = np.zeros(probe.shape)
    impulse.flat[0] = 1
    spectrum = np.abs(np.fft.rfftn(to_numpy(gram(_constant(impulse, probe)))[0]))
    expected = gram(probe)
    miss = basis.filter(probe, _constant(spectrum, probe)) - expected
    return spectrum if miss.norm() <= 1e-5 * expected.norm() else None


def _envelope(gram: TensorMap, basis: Basis, probe: Tensor) -> np.ndarray:
    """The largest response at each radius or beyond: about 1/|ω| for a CT scan."""
    impulse = np.zeros(basis.shape)
    impulse[tuple(size // 2 for size in basis.shape)] = 1
    response = np.abs(np.fft.fftn(to_numpy(gram(_constant(impulse[None], probe)))[0]))
    lowest = math.pi / max(basis.shape)

    def ring(frequencies: Any) -> np.ndarray:
        return _RINGS_PER_OCTAVE * np.log2(1 + np.sqrt(sum(f**2 for f in frequencies)) / lowest)

    grid = [2 * math.pi * np.fft.fftfreq(size) for size in basis.shape]
    rings = np.rint(ring(np.meshgrid(*grid, indexing="ij", sparse=True))).astype(int)
    peaks = np.zeros(rings.max() + 1)
    np.maximum.at(peaks, rings.ravel(), response.ravel().astype(float))
    peaks = np.maximum.accumulate(peaks[::-1])[::-1]
    peaks = np.maximum(peaks / peaks[0], 1e-4) if peaks[0] > 0 else np.ones_like(peaks)
    return np.exp(np.interp(ring(basis.frequencies()), np.arange(len(peaks)), np.log(peaks)))


def _top_eigenvalue(apply: TensorMap, start: Tensor, steps: int) -> float:
    """Lanczos, which gets closer than power iteration in the same number of products."""
    vector, before = start / start.norm(), torch.zeros_like(start)
    diagonal: list[float] = []
    beside = [0.0]
    for _ in range(min(steps, start.numel())):
        product = apply(vector)
        diagonal.append(float((product * vector).sum()))
        if not math.isfinite(diagonal[-1]):
            raise ValueError("the operator returned NaN or infinite values")
        product = product - diagonal[-1] * vector - beside[-1] * before
        beside.append(float(product.double().norm()))
        if beside[-1] <= 1e-5 * abs(diagonal[-1]):
            break
        vector, before = product / beside[-1], vector
    return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))[-1])
