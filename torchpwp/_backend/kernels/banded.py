"""A small 2-D convolution, as a sum of products of banded matrices: Σ A · image · Bᵀ."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from torchpwp._backend.kernels.jit import kernel

# Taps are taken this many at a time, so that partial sums stay in registers.
GROUP = 5


@kernel
def convolve(
    images: ndarray,
    out: ndarray,
    vertical: ndarray,
    sources: ndarray,
    horizontal: ndarray,
    left: int,
    line: ndarray,
    start: int,
    stop: int,
) -> None:
    """Convolve the rows `start` to `stop`, counted through all the images, into `out`.

    Bands are (rank, taps, length), padded to whole groups. `sources[tap, row]` is the row that a
    vertical tap reads. The first horizontal tap reads `left` columns to the left, wrapping round.
    `line` is scratch space, and starts as zeros.
    """
    height, width = images.shape[1], images.shape[2]
    margin = (len(line) - width) // 2
    middle = line[margin:]
    sample, row = start // height, start % height
    for _ in range(start, stop):
        image, target = images[sample], out[sample, row]
        for term in range(len(vertical)):
            for tap in range(0, vertical.shape[1], GROUP):
                v, s = vertical[term, tap:, row], sources[tap:, row]
                a, b, c, d, e = image[s[0]], image[s[1]], image[s[2]], image[s[3]], image[s[4]]
                va, vb, vc, vd, ve = v[0], v[1], v[2], v[3], v[4]
                for i in range(width):
                    total = va * a[i] + vb * b[i] + vc * c[i] + vd * d[i] + ve * e[i]
                    middle[i] = middle[i] + total if tap else total
            for i in range(left):
                line[margin - left + i], middle[width + i] = middle[width - left + i], middle[i]
            for tap in range(0, horizontal.shape[1], GROUP):
                x, h = line[margin - left + tap :], horizontal[term, tap:]
                for i in range(width):
                    j = np.uintp(i)
                    total = h[0, j] * x[i] + h[1, j] * x[i + 1] + h[2, j] * x[i + 2]
                    total += h[3, j] * x[i + 3] + h[4, j] * x[i + 4]
                    target[i] = target[i] + total if term or tap else total
        sample, row = (sample + 1, 0) if row + 1 == height else (sample, row + 1)


@kernel
def convolve_volumes(
    planes: ndarray,
    out: ndarray,
    deep: ndarray,
    deep_sources: ndarray,
    vertical: ndarray,
    sources: ndarray,
    horizontal: ndarray,
    left: int,
    line: ndarray,
    blended: ndarray,
    start: int,
    stop: int,
) -> None:
    """Blend each plane with its neighbours, and convolve that. The range counts planes."""
    depth, height = deep.shape[2], planes.shape[1]
    for index in range(start, stop):
        z, volume = index % depth, planes[index - index % depth :]
        for row in range(height):
            target = blended[0, row]
            for tap in range(0, deep.shape[1], GROUP):
                v, s = deep[0, tap:, z], deep_sources[tap:, z]
                a, b, c = volume[s[0], row], volume[s[1], row], volume[s[2], row]
                d, e = volume[s[3], row], volume[s[4], row]
                va, vb, vc, vd, ve = v[0], v[1], v[2], v[3], v[4]
                for i in range(len(target)):
                    total = va * a[i] + vb * b[i] + vc * c[i] + vd * d[i] + ve * e[i]
                    target[i] = target[i] + total if tap else total
        convolve(blended, out[index:], vertical, sources, horizontal, left, line, 0, height)
