"""Cut an image or a volume into overlapping tiles, and into mosaics that stand for all of it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchpwp._backend.numerics import fast_length

# Set by hand. The tests compare tiled results with whole ones.
_MOST_IN_A_MOSAIC = 1 << 22
_ENOUGH_FOR_MU = 1 << 22  # Pixels in all the mosaics together.
# By the number of axes. How far TV and debias reach beyond the PSF, and the side of a patch.
_REACH, _PATCH = {2: 32, 3: 12}, {2: 96, 3: 32}
_HALO_SIGMAS, _PATCH_SIGMAS, _JOINT_SIGMAS = 4, 16, 2  # Of the PSF.


class Region(NamedTuple):
    """For each axis, the places in the whole that it is made of, and a weight for each."""

    places: tuple[np.ndarray, ...]
    weights: tuple[np.ndarray, ...]


@dataclass(frozen=True)
class Tiling:
    shape: tuple[int, ...]
    counts: tuple[int, ...]  # Of tiles along each axis.
    halos: tuple[int, ...]
    widths: tuple[float, ...]  # The PSF's standard deviations,
    least: tuple[int, ...]  # and its size.
    periodic: bool
    most_pixels: int

    @staticmethod
    def within(
        most_pixels: int, shape: Sequence[int], psfs: Sequence[np.ndarray], periodic: bool
    ) -> Tiling | None:
        """As few tiles as will do. None if even the smallest are too large."""
        psfs = psfs or [np.ones((1,) * len(shape))]
        widths = tuple(np.max([_widths(psf) for psf in psfs], 0).tolist())
        least = tuple(np.max([psf.shape for psf in psfs], 0).tolist())
        halos = tuple(math.ceil(_HALO_SIGMAS * width) + _REACH[len(shape)] for width in widths)
        counts = [1] * len(shape)

        def side(axis: int) -> int:
            sides = 0 if counts[axis] == 1 else 1 if counts[axis] == 2 and not periodic else 2
            return math.ceil(shape[axis] / counts[axis]) + sides * halos[axis]

        while math.prod(map(side, range(len(shape)))) > most_pixels:
            cores = [
                (size / count / halo, axis)
                for axis, (size, count, halo) in enumerate(zip(shape, counts, halos, strict=True))
                if size // (count + 1) >= max(halo, least[axis] - halo)
            ]
            if not cores:
                return None
            counts[max(cores)[1]] += 1
        return Tiling(tuple(shape), tuple(counts), halos, widths, least, periodic, most_pixels)

    def __len__(self) -> int:
        return math.prod(self.counts)

    def tile(self, number: int) -> Region:
        """The weights of all tiles sum to 1 everywhere, and cross-fade well inside each halo."""
        axes = []
        spots = np.unravel_index(number, self.counts)
        for size, count, halo, spot in zip(self.shape, self.counts, self.halos, spots, strict=True):
            start, stop = size * spot // count, size * (spot + 1) // count
            wraps = self.periodic and count > 1
            before, after = wraps or start > 0, wraps or stop < size
            places, fade = np.arange(start - halo * before, stop + halo * after), halo // 2
            rising = ((places + 0.5 - start) / fade + 0.5).clip(0, 1) if before else 1
            falling = ((stop - places - 0.5) / fade + 0.5).clip(0, 1) if after else 1
            axes.append((places % size, np.ones(len(places)) * rising * falling))
        return Region(*zip(*axes, strict=True))

    def mosaics(self) -> list[Region]:
        """Each has patches from all over. The weight is 0 where the blur would cross a joint.

        Next to that it is ½: to be fitted, but not judged. The residual there is slightly biased
        along the whole joint, and whiteness would answer with several times the right μ.
        """
        ndim = len(self.shape)
        patches = [
            np.array_split(np.arange(n), max(1, int(n // max(_PATCH[ndim], _PATCH_SIGMAS * width))))
            for n, width in zip(self.shape, self.widths, strict=True)
        ]
        strides = [1] * ndim

        def side(axis: int) -> int:
            return sum(map(len, patches[axis][:: strides[axis]]))

        most = min(self.most_pixels, _MOST_IN_A_MOSAIC)
        while (pixels := math.prod(map(side, range(ndim)))) > most:
            thinner = [
                (len(along) / strides[axis], axis)
                for axis, along in enumerate(patches)
                if len(along) // (strides[axis] + 1) * len(along[-1]) >= self.least[axis]
            ]
            if not thinner:
                break
            strides[max(thinner)[1]] += 1
        if pixels > self.most_pixels:
            return [self.tile(len(self) // 2)._replace(weights=())]
        phases = list(itertools.product(*map(range, strides)))
        wanted = min(len(phases), math.ceil(_ENOUGH_FOR_MU / pixels))
        chosen = (phases[int((i + 0.5) * len(phases) / wanted)] for i in range(wanted))
        return [
            self._mosaic([along[p::s] for along, p, s in zip(patches, phase, strides, strict=True)])
            for phase in chosen
        ]

    def _mosaic(self, patches: list[list[np.ndarray]]) -> Region:
        places, weights = [np.concatenate(axis) for axis in patches], []
        for axis, along in enumerate(places):  # A length with a large prime factor is slow.
            fast = next(n for n in range(len(along), 0, -1) if fast_length(n) == n)
            if fast >= self.least[axis] and len(along) < self.shape[axis]:
                places[axis] = along[:fast]
        for along, size, width in zip(places, self.shape, self.widths, strict=True):
            used = np.ones(len(along))
            joints = (np.flatnonzero(np.diff(along) != 1) + 1).tolist()
            joints += [0, len(along)] * (len(along) < size)
            crossed = math.ceil(_JOINT_SIGMAS * width)
            for reach, weight in (crossed + math.ceil(width), 0.5), (crossed, 0):
                for joint in joints:
                    used[max(0, joint - reach) : joint + reach] = weight
            weights.append(used)
        return Region(tuple(places), tuple(weights))


def _widths(psf: np.ndarray) -> list[float]:
    """About the centre, so a shift counts too. By the energy, so that faint wings do not."""
    offsets = np.meshgrid(*(np.arange(n) - n // 2 for n in psf.shape), indexing="ij", sparse=True)
    return [math.sqrt(2 * np.sum((psf * offset) ** 2) / np.sum(psf**2)) for offset in offsets]
