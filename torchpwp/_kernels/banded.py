"""A small 2-D convolution, as a sum of products of banded matrices: Σ A · image · Bᵀ."""

from __future__ import annotations

from numpy import ndarray

from torchpwp._kernels.jit import kernel


@kernel
def convolve(
    images: ndarray,
    out: ndarray,
    vertical: ndarray,
    horizontal: ndarray,
    line: ndarray,
    start: int,
    stop: int,
) -> None:
    """Bands are (rank, taps, length) and wrap round. The range counts rows across all images."""
    height, width = images.shape[1], images.shape[2]
    up, left = vertical.shape[1] // 2, horizontal.shape[1] // 2
    middle = line[left : left + width]
    for index in range(start, stop):
        sample, row = index // height, index % height
        target = out[sample, row]
        for column in range(width):
            target[column] = 0
        for term in range(len(vertical)):
            for column in range(width):
                middle[column] = 0
            for tap in range(vertical.shape[1]):
                source, weight = images[sample, (row + tap - up) % height], vertical[term, tap, row]
                for column in range(width):
                    middle[column] += weight * source[column]
            for column in range(left):
                line[column] = middle[width - left + column]
                line[left + width + column] = middle[column]
            for tap in range(horizontal.shape[1]):
                shifted, weights = line[tap : tap + width], horizontal[term, tap]
                for column in range(width):
                    target[column] += weights[column] * shifted[column]
