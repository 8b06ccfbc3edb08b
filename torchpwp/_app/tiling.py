"""Cut an image or a volume into overlapping tiles, and into mosaics that stand for all of it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchpwp._backend.modes import to_numpy
from torchpwp._backend.numerics import fast_length
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.probing import trimmed

# Set by hand. The tests compare tiled results with whole ones.
_MOST_IN_A_MOSAIC = 1 << 22
_ENOUGH_FOR_MU = 1 << 22  # Pixels in all the mosaics together.
_TILES_FOR_MU = 3  # Under a PSF that varies.
# By the number of axes. How far TV and debias reach beyond the PSF, and the side of a patch.
_REACH, _PATCH = {2: 32, 3: 12}, {2: 96, 3: 32}
_HALO_SIGMAS, _PATCH_SIGMAS, _JOINT_SIGMAS = 4, 16, 2  # Of the PSF.


class Region(NamedTuple):
    """For each axis, the places in the whole that it is made of, and a weight for each."""

    places: tuple[np.ndarray, ...]
    weights: tuple[np.ndarray, ...]

    @property
    def window(self) -> tuple[slice, ...] | None:
        """The region as slices of the whole, or None if it has joints or wraps round."""
        if any((np.diff(along) != 1).any() for along in self.places):
            return None
        return tuple(slice(int(along[0]), int(along[-1]) + 1) for along in self.places)


@dataclass(frozen=True)
class Tiling:
    """A plan of overlapping tiles for an image or a volume."""

    shape: tuple[int, ...]
    counts: tuple[int, ...]  # Of tiles along each axis.
    halos: tuple[int, ...]
    widths: tuple[float, ...]  # The PSF's standard deviations,
    least: tuple[int, ...]  # and its size.
    periodic: bool
    most_pixels: int
    is_uniform: bool = True  # Whether the PSF is the same everywhere, as a mosaic needs.

    @staticmethod
    def of(
        operators: Sequence[LinearOperator], shape: tuple[int, ...], most_pixels: int
    ) -> Tiling | None:
        """Return tiles that suit these operators. None if they cannot be tiled, or not so small."""
        if not can_be_tiled(first := operators[0], shape):
            return None
        psfs = [psf for operator in operators for psf in _psfs(operator, shape)]
        tiling = Tiling.within(most_pixels, shape, psfs, first.periodic)
        is_uniform = all(operator.is_convolution(shape) for operator in operators)
        return tiling and replace(tiling, is_uniform=is_uniform)

    @staticmethod
    def within(
        most_pixels: int, shape: Sequence[int], psfs: Sequence[np.ndarray], periodic: bool
    ) -> Tiling | None:
        """Return as few tiles as will do, or None if even the smallest are too large."""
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
        """Return one tile. The weights of all sum to 1, and cross-fade well inside each halo."""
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
        """Return regions that stand for the whole, each made of patches from all over.

        The weight is 0 where the blur would cross a joint. Next to that it is ½: to be fitted, but
        not scored. The residual there is slightly biased along the whole joint, and whiteness
        would answer with several times the right μ.
        """
        ndim = len(self.shape)
        if not self.is_uniform:
            return self._whole_tiles(_TILES_FOR_MU)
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
            return self._whole_tiles(1)
        phases = list(itertools.product(*map(range, strides)))
        wanted = min(len(phases), math.ceil(_ENOUGH_FOR_MU / pixels))
        chosen = (phases[int((i + 0.5) * len(phases) / wanted)] for i in range(wanted))
        return [
            self._mosaic([along[p::s] for along, p, s in zip(patches, phase, strides, strict=True)])
            for phase in chosen
        ]

    def _whole_tiles(self, count: int) -> list[Region]:
        """Return evenly spaced tiles, for where no mosaic can be made."""
        numbers = {int((i + 0.5) * len(self) / count) for i in range(count)}
        return [self.tile(number)._replace(weights=()) for number in sorted(numbers)]

    def _mosaic(self, patches: list[list[np.ndarray]]) -> Region:
        """Join patches into a region, with low weights at their joints."""
        places, weights = [np.concatenate(axis) for axis in patches], []
        for axis, along in enumerate(places):  # A length with a large prime factor is slow.
            fast = next(n for n in range(len(along), 0, -1) if fast_length(n) == n)
            if fast >= self.least[axis] and len(along) < self.shape[axis]:
                places[axis] = along[:fast]
        for along, size, width in zip(places, self.shape, self.widths, strict=True):
            used = np.ones(len(along))
            joints = (np.flatnonzero(np.diff(along) != 1) + 1).tolist()
            if len(along) < size:
                joints += [0, len(along)]
            crossed = math.ceil(_JOINT_SIGMAS * width)
            for reach, weight in (crossed + math.ceil(width), 0.5), (crossed, 0):
                for joint in joints:
                    used[max(0, joint - reach) : joint + reach] = weight
            weights.append(used)
        return Region(tuple(places), tuple(weights))


def can_be_tiled(operator: LinearOperator, shape: tuple[int, ...]) -> bool:
    """Whether the operator can be cropped to any tile of an image, and of its data alike."""
    if len(shape) not in _REACH or operator.image_ndim != operator.data_ndim:
        return False
    window = None if operator.periodic else tuple(slice(0, size) for size in shape)
    return operator.cropped(shape, window) is not None


def _psfs(operator: LinearOperator, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Return the PSFs that it states, or else the centred ones of the middle and the corners."""
    if (stated := operator._shared_psfs(shape)) is not None:
        return list(to_numpy(stated))
    middle, psfs = tuple(size // 2 for size in shape), []
    for place in [middle, *itertools.product(*((size // 8, size * 7 // 8) for size in shape))]:
        if (psf := operator.psf_at(place, shape)).any():
            shifts = np.subtract(middle, place).tolist()
            psfs.append(to_numpy(trimmed(psf.roll(shifts, list(range(1, psf.ndim))))[0]))
    return psfs or [np.ones(shape)]


def _widths(psf: np.ndarray) -> list[float]:
    """Return a PSF's widths about its centre. They go by its energy, to ignore faint wings."""
    offsets = np.meshgrid(*(np.arange(n) - n // 2 for n in psf.shape), indexing="ij", sparse=True)
    return [math.sqrt(2 * np.sum((psf * offset) ** 2) / np.sum(psf**2)) for offset in offsets]
