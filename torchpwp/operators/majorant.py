"""Bound MᵀM by a diagonal in a spectral basis, knowing only how to apply M.

The bound sets the step sizes, so an unconverged image depends on it. It is therefore plain tensor
code that autograd follows, with one row for each sample that has a map of its own.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.batches import per_sample, sample_mean
from torchpwp._backend.linear import TensorMap
from torchpwp._backend.modes import (
    building_constants,
    capturing,
    computed_aside,
    kept_for_replay,
    needs_grad,
    readable,
    to_numpy,
    tracing,
    transformed,
)
from torchpwp._backend.tables import white_noise
from torchpwp.operators.basis import Basis
from torchpwp.operators.maps import LinearMap

# Heuristics, with no recorded fit. They set the step sizes, and not the solution.
_LANCZOS_STEPS = 20
_SAFETY = 1.05  # Lanczos approaches the top eigenvalue from below.
_FOR_A_VOLUME = 10, 1.08  # The same two, where each step costs as much as an iteration.
_RINGS_PER_OCTAVE = 2
_LOWEST_RESPONSE = 1e-4  # Over the highest.
_ADJOINT_TOLERANCE = 0.02  # Far above rounding, and about where the image begins to show it.


def measured_majorant(
    ready: Callable[[], LinearMap],
    basis: Basis,
    like: Tensor,
    key: Hashable | None = None,
    envelope: Callable[[], Tensor] | None = None,
) -> Tensor:
    """The bound, which is measured once for each map that needs no gradient.

    A map without a `key` may change in any way between calls, so it is recognized by its
    response to a fixed probe. `envelope` gives the bound up to a factor, if the operator knows it.
    """
    if like.is_meta:
        return like.new_ones((1,) * (1 + len(basis.shape)))
    operator, conditions = ready(), (basis, like.dtype, like.device, key, envelope is None)

    def gram(x: Tensor) -> Tensor:
        return operator.adjoint(operator.forward(x))

    def probe() -> Tensor:
        return white_noise(0, like, basis.shape)[0]

    def measure() -> Tensor:
        if envelope is None:
            return _measure(gram, basis, probe())
        return _SAFETY * _fitted(envelope(), gram, basis, probe())

    if key is not None:
        return computed_aside(lambda: remembered(conditions, None, measure)).to(like.device)
    if tracing():
        return measure()
    if capturing():
        raise ValueError(
            "this operator cannot be captured in a CUDA graph, since each call reads its response "
            "back to find its step sizes; Identity, Blur, Radon and their multiples can"
        )
    response = _checked_gram(operator, probe())
    if needs_grad(response) or transformed():
        return measure()
    return remembered(conditions, response, measure)


def scan_majorant(operator: Any, basis: Basis, like: Tensor, key: Hashable, axis: int) -> Tensor:
    """The bound for a volume that turns about `axis`, along which the response hardly falls."""
    if like.is_meta:
        return like.new_ones(1, 1, 1, 1)

    def gram(x: Tensor) -> Tensor:
        return operator.adjoint(operator.forward(x))

    def measure() -> Tensor:
        probe = _constant(np.random.default_rng(0).standard_normal((1, *basis.shape)), like)
        steps, safety = _FOR_A_VOLUME
        bound = _fitted(_envelope(gram, basis, probe, axis), gram, basis, probe, steps)
        if not _holds(bound > 0):
            raise ValueError("no ray meets the volume; check the geometry and its length units")
        return safety * bound

    found = computed_aside(lambda: remembered((basis, like.dtype, like.device, key), None, measure))
    return found.to(like.device)


def dot_test(operator: LinearMap, probe: Tensor) -> tuple[float | None, Tensor]:
    """How far ⟨Mx, y⟩ is from ⟨x, Mᵀy⟩ at x = `probe`, and MᵀM probe, which comes with it.

    The error is relative, and the worst over the samples, y = Mx and a random y. It is None when
    there are no values to read.
    """
    data = operator.forward(probe)
    response = operator.adjoint(data)
    if response.shape[1:] != probe.shape[1:]:
        raise ValueError(
            f"the adjoint gives shape {tuple(response.shape[1:])} for an image of "
            f"{tuple(probe.shape[1:])}"
        )
    with torch.no_grad():
        other = white_noise(1, data, data.shape[1:])[0]
        length = _length(data)
        along, across = (
            (data * y).flatten(1).sum(1) - (probe * back).flatten(1).sum(1)
            for y, back in ((data, response), (other, operator.adjoint(other)))
        )
        gap = readable(torch.maximum(along.abs() / length**2, across.abs() / length))
    return None if gap is None else float(gap.max()), response


def _checked_gram(operator: LinearMap, probe: Tensor) -> Tensor:
    """MᵀM probe, with a warning if the adjoint fails the dot test."""
    error, response = dot_test(operator, probe)
    if error is not None and error > _ADJOINT_TOLERANCE:
        warnings.warn(
            f"the adjoint is not that of the forward map: ⟨Hx, y⟩ and ⟨x, Hᵀy⟩ differ by "
            f"{error:.0%}, so the solver converges to a wrong image; correct it, or leave "
            "an operator's adjoint out, and autograd derives it",
            stacklevel=2,
        )
    return response


def _constant(values: np.ndarray, like: Tensor) -> Tensor:
    """Return the array as a tensor with the precision and the device of `like`."""
    return torch.tensor(values, dtype=like.dtype, device=like.device)


def _holds(condition: Tensor) -> bool:
    """Whether the condition is known to hold for every sample, under `vmap` too."""
    values = readable(condition)
    return values is not None and bool(values.all())


def _measure(gram: TensorMap, basis: Basis, probe: Tensor) -> Tensor:
    """Return a diagonal that bounds `gram`: its spectrum, a fitted envelope, or its norm."""
    least_norm = _top_eigenvalue(gram, probe + 1, steps=1)
    if not (tracing() or _holds(least_norm > 0)):
        raise ValueError("the operator maps every image to zero, or its adjoint is not its adjoint")
    if basis.periodic:
        spectrum, circulant = _circulant(gram, basis, probe)
        if _holds(circulant):
            return spectrum
    bound = _fitted(_envelope(gram, basis, probe), gram, basis, probe)
    if not _holds(sample_mean(bound) < least_norm):
        # An operator far from shift-invariant is bounded more tightly by its norm.
        norm = per_sample(_top_eigenvalue(gram, probe + 1), probe)
        flat = per_sample(sample_mean(bound), norm) >= norm
        bound = norm if _holds(flat) else torch.where(flat, norm, bound)
    bound = _SAFETY * bound
    if basis.periodic and not _holds(~circulant):
        return torch.where(per_sample(circulant, bound), spectrum, bound)
    return bound


def _fitted(
    envelope: Tensor, gram: TensorMap, basis: Basis, probe: Tensor, steps: int = _LANCZOS_STEPS
) -> Tensor:
    """The least multiple of the envelope that bounds the map."""
    root = envelope.rsqrt()
    scale = _top_eigenvalue(lambda x: basis.filter(gram(basis.filter(x, root)), root), probe, steps)
    return per_sample(scale, envelope) * envelope


def _impulse(basis: Basis, where: tuple[int, ...], like: Tensor) -> Tensor:
    """Return a batch of one image that is 1 at `where`, and 0 elsewhere."""
    impulse = np.zeros(basis.shape)
    impulse[where] = 1
    return _constant(impulse[None], like)


def _circulant(gram: TensorMap, basis: Basis, probe: Tensor) -> tuple[Tensor, Tensor]:
    """Return the map's spectrum as a circular convolution, and whether it is one."""
    response = gram(_impulse(basis, (0,) * len(basis.shape), probe))
    spectrum = torch.fft.rfftn(response, dim=basis.dims).abs()
    expected = gram(probe)
    return spectrum, _length(basis.filter(probe, spectrum) - expected) <= 1e-5 * _length(expected)


def _envelope(gram: TensorMap, basis: Basis, probe: Tensor, along: int | None = None) -> Tensor:
    """The largest response at each radius or beyond: about 1/|ω| for a CT scan.

    The axis `along` does not count towards the radius.
    """
    response = gram(_impulse(basis, tuple(size // 2 for size in basis.shape), probe))
    spectrum = torch.fft.fftn(response, dim=basis.dims).abs()
    spectrum = (spectrum if along is None else spectrum.amax(1 + along)).flatten(1)
    lowest = math.pi / max(basis.shape)

    def ring(frequencies: Any) -> np.ndarray:
        radius = np.sqrt(sum(f**2 for axis, f in enumerate(frequencies) if axis != along))
        return _RINGS_PER_OCTAVE * np.log2(1 + radius / lowest)

    grid = [2 * math.pi * np.fft.fftfreq(size) for size in basis.shape]
    rings = np.rint(ring(np.meshgrid(*grid, indexing="ij", sparse=True))).astype(np.uint8).ravel()
    order = torch.as_tensor(np.argsort(rings, kind="stable"), device=probe.device)
    members = spectrum[:, order].split(np.bincount(rings).tolist(), 1)
    zero = torch.zeros_like(spectrum[:, 0])
    peaks = torch.stack([_peak(values) if values.numel() else zero for values in members], 1)
    peaks = torch.stack([_peak(peaks[:, first:]) for first in range(len(members))], 1)
    peaks = torch.where(peaks[:, :1] > 0, peaks, 1)
    logs = (peaks / peaks[:, :1]).clamp_min(_LOWEST_RESPONSE).log()

    place = ring(basis.frequencies()).clip(max=len(members) - 1)
    below, above = (
        logs[:, torch.as_tensor(f(place).astype(int), device=probe.device)]
        for f in (np.floor, np.ceil)
    )
    return torch.lerp(below, above, _constant(place % 1, probe)).exp()


def _peak(values: Tensor) -> Tensor:
    """Each row's maximum. Values that a symmetry ties share its gradient, despite rounding."""
    fixed = values.detach()
    top = fixed.amax(1)
    tied = fixed >= top[:, None] * (1 - 64 * torch.finfo(values.dtype).eps)
    return top + ((values - fixed) * tied).sum(1) / tied.sum(1)


def _length(x: Tensor) -> Tensor:
    """Each sample's norm, which neither overflows nor lacks a derivative at zero."""
    flat = x.flatten(1)
    top = flat.detach().abs().amax(1)
    unit = top + (top == 0)
    return top * (((flat / unit[:, None]) ** 2).sum(1) + (top == 0)).sqrt()


def _top_eigenvalue(apply: TensorMap, start: Tensor, steps: int = _LANCZOS_STEPS) -> Tensor:
    """The largest eigenvalue by Lanczos, which needs fewer products than power iteration."""
    vector, before = start / _length(start), torch.zeros_like(start)
    diagonal, beside = [], [start.new_zeros(1)]
    for _ in range(min(steps, start.numel())):
        product = apply(vector)
        diagonal.append((product * vector).flatten(1).sum(1))
        if not (tracing() or _holds(diagonal[-1].isfinite())):
            raise ValueError("the operator returned NaN or infinite values")
        product = product - per_sample(diagonal[-1], vector) * vector
        product = product - per_sample(beside[-1], before) * before
        length = _length(product)
        done = length <= 1e-5 * diagonal[-1].abs()
        beside.append(length * ~done)
        if _holds(done):
            break
        vector, before = product * per_sample(~done / (length + done), product), vector
    matrix = torch.stack(diagonal, 1).diag_embed()
    if len(diagonal) > 1:
        band = torch.stack(beside[1:-1], 1).diag_embed(-1)
        matrix = matrix + band + band.mT
    return torch.linalg.eigvalsh(matrix.cpu())[:, -1].to(start.device)  # MPS has none.


_MOST_ENTRIES = 64
_MOST_BYTES = 128 << 20
_DIGEST_LENGTH = 1021  # A prime, so that no image's rows fold onto each other.


@dataclass(eq=False)
class _Entry:
    """A cached bound, with what identifies its map."""

    conditions: Hashable
    digest: np.ndarray
    value: Tensor


_entries: list[_Entry] = []  # The latest first.


def remembered(
    conditions: Hashable, response: Tensor | None, measure: Callable[[], Tensor]
) -> Tensor:
    """Return `measure()`, cached by these conditions and by the map's response."""
    digest, tolerance = np.zeros((1, 1)), 0.0
    if response is not None:
        rows = to_numpy(response).reshape(len(response), -1).astype(float)
        rows = np.pad(rows, [(0, 0), (0, -rows.shape[1] % _DIGEST_LENGTH)])
        digest = rows.reshape(len(rows), -1, _DIGEST_LENGTH).sum(1)
        # Only rounding may differ, or a finite difference would see a bound that stands still.
        tolerance = 8 * torch.finfo(response.dtype).eps * np.linalg.norm(digest, axis=1)
    for entry in list(_entries):
        alike = entry.conditions == conditions and entry.digest.shape == digest.shape
        if alike and (np.linalg.norm(entry.digest - digest, axis=1) <= tolerance).all():
            break
    else:
        with building_constants():
            entry = _Entry(conditions, digest, measure())
    latest = [entry, *(other for other in _entries if other is not entry)][:_MOST_ENTRIES]
    sizes = np.cumsum([kept.value.nbytes for kept in latest])
    _entries[:] = latest[: max(1, int((sizes <= _MOST_BYTES).sum()))]
    return kept_for_replay(entry.value)
