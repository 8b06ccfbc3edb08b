"""A 3×3 convolution with zero padding, in a quarter of the multiplications.

F(4×4, 3×3) of Lavin and Gray, "Fast algorithms for convolutional neural networks" (2016). Each 6×6
patch is evaluated at 36 points, where the convolution is a matrix product over the channels. The
points 0, ±1/√2, ±√2 and ∞ round less than the usual 0, ±1, ±2 and ∞.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import float32 as real
from numpy import ndarray
from torch import Tensor
from torch.nn import functional

from torchpwp._backend.kernels.dispatch import Tensors, array, blank, run_ranges, scratch
from torchpwp._backend.kernels.jit import inlined, kernel
from torchpwp._backend.kernels.simd import add, item, load, scaled, store, subtract, zeros

OUTPUTS, ADDED, GRADIENTS = 1, None, 3
_LANES, _WIDE = (0,) * 8, (0,) * 16
_ROWS, _COLUMNS = 6, 16  # A block of a product, which fills AVX2's registers.
_PATCHES, _PATCHES_SUMMED = 24, 48  # At once, so that they stay in cache.
_A, _B, _HALF, _TWO = real(0.5**0.5), real(2**0.5), real(0.5), real(2)


def _filter_transform() -> ndarray:
    """Return the matrix that takes a 3×3 filter to its values at the 36 points."""
    points = np.array([0, _A, -_A, _B, -_B], np.float64)
    norms = (points[:, None] - points + np.eye(5)).prod(1)
    line = np.vstack([np.vander(points, 3, increasing=True) / norms[:, None], [0, 0, 1]])
    return np.kron(line, line).astype(real)


_FILTERS = _filter_transform()


def forward(inputs: Tensors) -> Tensors:
    """Return the convolution of the maps with the filters, plus the bias."""
    return (_convolved(*inputs),)


def backward(saved: Tensors, grads: Tensors) -> Tensors:
    """Return the gradients to the maps, the filters and the bias."""
    (maps, weight, _), grad = saved, grads[0].contiguous(memory_format=torch.channels_last)
    back = _convolved(grad, weight.flip(2, 3).transpose(0, 1), weight.new_zeros(weight.shape[1]))
    return back, _weight_gradient(maps, grad), grad.sum((0, 2, 3))


def _in_columns(values: Tensor) -> Tensor:
    """Pad the last axis with zeros, so that it fills whole blocks."""
    missing = -values.shape[-1] % _COLUMNS
    return functional.pad(values, (0, missing)) if missing else values


def _pixels(maps: Tensor) -> ndarray:
    """Return the maps as an array with its channels last, padded to whole blocks."""
    return array(_in_columns(maps.permute(0, 2, 3, 1)))


def _patch_count(pixels: ndarray) -> int:
    """Return how many 4×4 patches of output cover the maps."""
    return len(pixels) * -(-pixels.shape[1] // 4) * -(-pixels.shape[2] // 4)


def _planes(patches: int, channels: int) -> ndarray:
    """Return a scratch plane for each point. An extra line keeps them in different cache sets."""
    planes = scratch((36, patches * channels + 16), np.dtype(real))
    planes[:] = 0
    return planes


def _convolved(maps: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Convolve the maps, with the patches shared among threads."""
    pixels, offsets = _pixels(maps), array(_in_columns(bias))
    samples, height, width, ins = pixels.shape
    outs, count = len(offsets), _patch_count(pixels)
    taps = functional.pad(weight, (0, 0, 0, 0, 0, ins - maps.shape[1], 0, outs - len(weight)))
    taps = taps.reshape(-1, _COLUMNS, ins, 9).permute(3, 0, 2, 1).reshape(9, -1)
    filters = array(torch.from_numpy(_FILTERS) @ taps)
    target = blank(maps, (samples, height, width, outs)).numpy()

    def task(start: int, stop: int) -> None:
        planes = _planes(_PATCHES, ins), _planes(_PATCHES, outs), _planes(2, max(ins, outs))
        _convolve(pixels, filters, offsets, target, *planes, start, stop)

    run_ranges(task, count, 4 * count * ins * outs)
    # Not a view of a tensor, which autograd would not let the caller change in place.
    return torch.from_numpy(target.transpose(0, 3, 1, 2)[:, : len(weight)])


def _weight_gradient(maps: Tensor, grad: Tensor) -> Tensor:
    """Return the gradient to the filters."""
    pixels, slopes, sums = _pixels(maps), _pixels(grad), {}
    ins, outs, count = pixels.shape[3], slopes.shape[3], _patch_count(pixels)
    rows = ins + -ins % _ROWS

    def task(start: int, stop: int) -> None:
        planes = [_planes(_PATCHES_SUMMED, n) for n in (ins, outs)]
        sums[start] = scratch((36, rows * outs), pixels.dtype)
        _correlate(pixels, slopes, sums[start], *planes, _planes(2, max(ins, outs)), start, stop)

    run_ranges(task, count, 4 * count * ins * outs)
    taps = sum(torch.from_numpy(_FILTERS).T @ torch.from_numpy(sums[at]) for at in sorted(sums))
    taps = torch.as_tensor(taps).view(3, 3, -1, rows, _COLUMNS).permute(2, 4, 3, 0, 1)
    return taps.flatten(0, 1)[: grad.shape[1], : maps.shape[1]]


@kernel
def _convolve(
    pixels: ndarray,
    filters: ndarray,
    bias: ndarray,
    target: ndarray,
    given: ndarray,
    found: ndarray,
    spare: ndarray,
    start: int,
    stop: int,
) -> None:
    """Convolve the patches `start` to `stop`: evaluate, multiply and interpolate."""
    ins, outs = pixels.shape[3], target.shape[3]
    for first in range(start, stop, _PATCHES):
        count = min(_PATCHES, stop - first)
        for n in range(count):
            _evaluate(pixels, first + n, spare, given, n * ins)
        for point in range(36):
            for column in range(0, outs, _COLUMNS):
                right = filters, point * ins * outs + column * ins, _COLUMNS
                for n in range(0, count, _ROWS):
                    left = given, point * given.shape[1] + n * ins, ins, 1
                    into = found, point * found.shape[1] + n * outs + column, outs
                    _multiply(left, right, into, ins, False)
        for n in range(count):
            _interpolate(found, n * outs, spare, bias, target, first + n)


@kernel
def _correlate(
    pixels: ndarray,
    slopes: ndarray,
    sums: ndarray,
    given: ndarray,
    pulls: ndarray,
    spare: ndarray,
    start: int,
    stop: int,
) -> None:
    """Sum the products of the maps and the gradient at the 36 points, over some patches."""
    ins, outs = pixels.shape[3], slopes.shape[3]
    rows = sums.shape[1] // outs
    for first in range(start, stop, _PATCHES_SUMMED):
        count = min(_PATCHES_SUMMED, stop - first)
        for n in range(count):
            _evaluate(pixels, first + n, spare, given, n * ins)
            _interpolate_backward(slopes, first + n, spare, pulls, n * outs)
        for point in range(36):
            for column in range(0, outs, _COLUMNS):
                right = pulls, point * pulls.shape[1] + column, outs
                for row in range(0, rows, _ROWS):
                    left = given, point * given.shape[1] + row, 1, ins
                    into = sums, (point * outs + column) * rows + row * _COLUMNS, _COLUMNS
                    _multiply(left, right, into, count, first > start)


@inlined
def _multiply(left: Any, right: Any, into: Any, depth: int, onto: bool) -> None:
    """A block of a matrix product. Each matrix is an array, a flat start and its strides."""
    (a, i, row, step), (b, j, down), (c, k, line) = left, right, into
    s0 = s1 = s2 = s3 = s4 = s5 = zeros(c, _WIDE)
    if onto:
        s0, s1, s2, s3, s4, s5 = _six(c, k, line, _WIDE)
    for _ in range(depth):
        w = load(b, j, _WIDE)
        s0, s1 = add(s0, scaled(w, item(a, i))), add(s1, scaled(w, item(a, i + row)))
        s2 = add(s2, scaled(w, item(a, i + 2 * row)))
        s3 = add(s3, scaled(w, item(a, i + 3 * row)))
        s4 = add(s4, scaled(w, item(a, i + 4 * row)))
        s5 = add(s5, scaled(w, item(a, i + 5 * row)))
        i, j = i + step, j + down
    _store_six(c, k, line, (s0, s1, s2, s3, s4, s5))


@inlined
def _six(values: ndarray, at: int, step: int, lanes: Any) -> Any:
    """Load six vectors that lie `step` apart."""
    return (
        load(values, at, lanes),
        load(values, at + step, lanes),
        load(values, at + 2 * step, lanes),
        load(values, at + 3 * step, lanes),
        load(values, at + 4 * step, lanes),
        load(values, at + 5 * step, lanes),
    )


@inlined
def _store_six(values: ndarray, at: int, step: int, vectors: Any) -> None:
    """Store six vectors `step` apart."""
    for n in range(6):
        store(values, at + n * step, vectors[n])


@inlined
def _corner(pixels: ndarray, patch: int) -> tuple[int, int, int]:
    """The row and column of a patch's first output, and its flat index."""
    _, height, width, channels = pixels.shape
    line, column = divmod(patch, (width + 3) // 4)
    sample, row = divmod(line, (height + 3) // 4)
    return 4 * row, 4 * column, ((sample * height + 4 * row) * width + 4 * column) * channels


@kernel
def _evaluate(pixels: ndarray, patch: int, spare: ndarray, planes: ndarray, at: int) -> None:
    """Evaluate one 6×6 patch at the 36 points."""
    _, height, width, channels = pixels.shape
    top, left, source = _corner(pixels, patch)
    source, line = source - (width + 1) * channels, 6 * channels
    if 0 < top < height - 4 and 0 < left < width - 4:
        _evaluate_lines(pixels, source, width * channels, spare, 0, line, line)
    else:
        for row in range(6):
            for column in range(6):
                inside = 0 < top + row <= height and 0 < left + column <= width
                for c in range(0, channels, 8):
                    place = source + (row * width + column) * channels + c
                    values = load(pixels, place, _LANES) if inside else zeros(pixels, _LANES)
                    store(spare, row * line + column * channels + c, values)
        _evaluate_lines(spare, 0, line, spare, 0, line, line)
    plane = planes.shape[1]
    for row in range(6):
        _evaluate_lines(spare, row * line, channels, planes, at + 6 * row * plane, plane, channels)


@inlined
def _evaluate_lines(
    source: ndarray, start: int, step: int, target: ndarray, at: int, stride: int, count: int
) -> None:
    """Evaluate six inputs at the six points, along one axis."""
    for c in range(0, count, 8):
        d0, d1, d2, d3, d4, d5 = _six(source, start + c, step, _LANES)
        even_a, odd_a = add(d4, scaled(d2, -_TWO)), add(d3, scaled(d1, -_TWO))
        even_b, odd_b = add(d4, scaled(d2, -_HALF)), add(d3, scaled(d1, -_HALF))
        points = (
            add(add(d0, d4), scaled(d2, -_TWO - _HALF)),
            add(even_a, scaled(odd_a, _A)),
            add(even_a, scaled(odd_a, -_A)),
            add(even_b, scaled(odd_b, _B)),
            add(even_b, scaled(odd_b, -_B)),
            add(add(d1, d5), scaled(d3, -_TWO - _HALF)),
        )
        _store_six(target, at + c, stride, points)


@inlined
def _from_points(values: ndarray, at: int, step: int) -> Any:
    """Interpolate four outputs from the values at the six points, along one axis."""
    m0, m1, m2, m3, m4, m5 = _six(values, at, step, _LANES)
    even_a, odd_a, even_b, odd_b = add(m1, m2), subtract(m1, m2), add(m3, m4), subtract(m3, m4)
    return (
        add(m0, add(even_a, even_b)),
        add(scaled(odd_a, _A), scaled(odd_b, _B)),
        add(scaled(even_a, _HALF), scaled(even_b, _TWO)),
        add(add(m5, scaled(odd_a, _HALF * _A)), scaled(odd_b, _TWO * _B)),
    )


@inlined
def _interpolate(
    planes: ndarray, at: int, spare: ndarray, bias: ndarray, pixels: ndarray, patch: int
) -> None:
    """Write one 4×4 patch of output from its values at the 36 points, plus the bias."""
    _, height, width, channels = pixels.shape
    (top, left, place), plane = _corner(pixels, patch), planes.shape[1]
    for column in range(6):
        for c in range(0, channels, 8):
            rows = _from_points(planes, at + column * plane + c, 6 * plane)
            for row in range(4):
                store(spare, (6 * row + column) * channels + c, rows[row])
    for row in range(min(4, height - top)):
        for c in range(0, channels, 8):
            values = _from_points(spare, 6 * row * channels + c, channels)
            for column in range(4):
                if left + column < width:
                    biased = add(values[column], load(bias, c, _LANES))
                    store(pixels, place + (row * width + column) * channels + c, biased)


@inlined
def _to_points(y0: Any, y1: Any, y2: Any, y3: Any) -> Any:
    """The transpose of `_from_points`."""
    even_a, odd_a = add(y0, scaled(y2, _HALF)), add(y1, scaled(y3, _HALF))
    even_b, odd_b = add(y0, scaled(y2, _TWO)), add(y1, scaled(y3, _TWO))
    return (
        y0,
        add(even_a, scaled(odd_a, _A)),
        add(even_a, scaled(odd_a, -_A)),
        add(even_b, scaled(odd_b, _B)),
        add(even_b, scaled(odd_b, -_B)),
        y3,
    )


@inlined
def _interpolate_backward(
    pixels: ndarray, patch: int, spare: ndarray, planes: ndarray, at: int
) -> None:
    """Apply the transpose of `_interpolate` to one patch of the gradient."""
    _, height, width, channels = pixels.shape
    (top, left, place), plane, line = _corner(pixels, patch), planes.shape[1], width * channels
    none = zeros(pixels, _LANES)
    for c in range(0, 4 * channels, 8):
        rows = height - top if left * channels + c < line else 0
        points = _to_points(
            load(pixels, place + c, _LANES) if rows > 0 else none,
            load(pixels, place + line + c, _LANES) if rows > 1 else none,
            load(pixels, place + 2 * line + c, _LANES) if rows > 2 else none,
            load(pixels, place + 3 * line + c, _LANES) if rows > 3 else none,
        )
        _store_six(spare, c, 4 * channels, points)
    for row in range(6):
        for c in range(0, channels, 8):
            y0, y1, y2, y3, _, _ = _six(spare, 4 * row * channels + c, channels, _LANES)
            _store_six(planes, at + 6 * row * plane + c, plane, _to_points(y0, y1, y2, y3))
