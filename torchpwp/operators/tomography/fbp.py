"""Filtered back-projection.

For a cone, see Feldkamp, Davis and Kress, "Practical cone-beam algorithm" (1984).
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.modes import cached_constants
from torchpwp._backend.tables import table
from torchpwp.operators.blur import smoothed
from torchpwp.operators.tomography.cone import ConeBeam, directions, in_voxels
from torchpwp.operators.tomography.geometry import FanBeam, Geometry, ParallelBeam, ray_lines
from torchpwp.operators.tomography.projection import project

_SAMPLES_AT_ONCE = 1 << 20
_WIDEST_GAP = 2.5  # Over the next widest, in a complete scan. A heuristic: one view may be lost.


def filtered_back_projection(geometry: Geometry, sinogram: Tensor) -> Tensor:
    if isinstance(geometry, FanBeam) and geometry.curved:
        geometry, sinogram = _on_a_flat_detector(geometry, sinogram)
    intercepts, slopes = ray_lines(geometry)
    source = geometry.source_distance if isinstance(geometry, FanBeam) else math.inf
    shift = geometry.axis_offset if isinstance(geometry, FanBeam) else 0.0
    spacing = geometry.detector_size  # As seen at the rotation axis.
    if isinstance(geometry, FanBeam):
        spacing *= source / (source + geometry.detector_distance)
    weights = ray_weights(geometry, np.arctan(slopes) - math.atan(shift / source))
    weights = weights * (1 + shift / source * slopes) / np.hypot(1, slopes)
    views = sinogram.reshape(-1, *geometry.sinogram_shape) * torch.as_tensor(weights).to(sinogram)
    # The filter's tails reach pixels that the detector does not cover.
    margin = geometry.detectors // 2 + 1
    filtered = ramp(torch.nn.functional.pad(views, (margin, margin))) / spacing

    height, width = geometry.image_shape
    rows, columns = (torch.arange(n).to(sinogram) - (n - 1) / 2 for n in (height, width))
    x, y = columns * geometry.pixel_size, -rows[:, None] * geometry.pixel_size
    angles = torch.tensor(geometry.angles, dtype=sinogram.dtype, device=sinogram.device)
    image = sinogram.new_zeros(len(views), height, width)
    count = max(1, _SAMPLES_AT_ONCE // image.numel())
    chunks = zip(angles[:, None, None].split(count), filtered.split(count, 1), strict=True)
    for angle, part in chunks:
        nearness = 1 / (1 + (y * angle.cos() - x * angle.sin()) / source)
        position = (x * angle.cos() + y * angle.sin() + shift) * nearness - shift
        values = _interpolate(part, (position - intercepts[0]) / spacing + margin)
        image = image + (values * nearness**2).sum(1)
    return image.reshape(*sinogram.shape[:-2], height, width)


def _on_a_flat_detector(fan: FanBeam, sinogram: Tensor) -> tuple[FanBeam, Tensor]:
    slopes = ray_lines(fan)[1] / fan._cell_angle
    cells = np.arange(math.floor(slopes[0]), math.ceil(slopes[-1]) + 1)
    flat = replace(fan, curved=False, detectors=len(cells), detector_offset=cells.mean())
    places = torch.as_tensor(np.interp(cells, slopes, np.arange(fan.detectors))).to(sinogram)
    below = places.floor().long()
    above = (below + 1).clamp_max(fan.detectors - 1)
    return flat, torch.lerp(sinogram[..., below], sinogram[..., above], places - below)


def ramp(views: Tensor) -> Tensor:
    """The ramp, sampled in space: sampling it in frequency would shift the image's mean."""
    size = views.shape[-1]
    length = 1 << (2 * size - 1).bit_length()
    lags = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(lags == 0, 0.25, -(lags % 2) / (math.pi * np.maximum(lags, 1)) ** 2)
    response = table(np.fft.rfft(taps).real.copy(), views)
    return torch.fft.irfft(torch.fft.rfft(views, length) * response, length)[..., :size]


def _interpolate(views: Tensor, positions: Tensor) -> Tensor:
    """Read (samples, views, cells) at (views, rows, columns) fractional cells."""
    flat = positions.flatten(1).clamp(0, views.shape[-1] - 1)
    lower = flat.floor().clamp_max(views.shape[-1] - 2)
    index = lower.long().expand(len(views), -1, -1)
    values = torch.lerp(views.gather(2, index), views[..., 1:].gather(2, index), flat - lower)
    return values.unflatten(2, positions.shape[1:])


def ray_weights(geometry: Geometry, fan_angles: np.ndarray) -> np.ndarray:
    """The arc that each view stands for, shared between rays that measure the same line."""
    fan = not isinstance(geometry, ParallelBeam)
    period = 2 * math.pi if fan else math.pi
    angles = np.asarray(geometry.angles) % period
    order = np.argsort(angles)
    gaps = np.diff(angles[order], append=angles[order[0]] + period)
    widest = int(gaps.argmax())
    usual = np.delete(gaps, widest).max(initial=0)
    complete = usual == 0 or gaps[widest] <= _WIDEST_GAP * usual
    if not complete:
        gaps[widest] = usual
    arcs = np.empty(len(angles))
    arcs[order] = (gaps + np.roll(gaps, 1)) / 2
    if not fan or complete:
        return arcs[:, None] * (0.5 if fan else 1.0)

    start, span = angles[order[(widest + 1) % len(angles)]] - usual / 2, gaps.sum()
    taper = max(2 * np.abs(fan_angles).max(), 2 * usual)

    def coverage(angle: np.ndarray) -> np.ndarray:
        along = (angle - start) % period
        return np.sin(np.clip(np.minimum(along, span - along) / taper, 0, 1) * math.pi / 2) ** 2

    direct = coverage(angles[:, None])
    return arcs[:, None] * direct / (direct + coverage(angles[:, None] + math.pi - 2 * fan_angles))


_MOIRE = 0.8  # Voxels over which the pattern of single rays is smoothed away. Set by hand.


def feldkamp(cone: ConeBeam, projections: Tensor) -> Tensor:
    if cone._fan() is None:
        raise ValueError(
            "fbp needs a source that circles the z axis, level with a row of the detector; for any "
            "other scan use reconstruct"
        )
    views = projections.reshape(-1, *cone.sinogram_shape)
    margin, (rows, columns) = cone.detectors[1] // 2 + 1, cone.detectors
    arcs, weights = _weights(cone, views.dtype, views.device)
    volume = views.new_zeros(len(views), *cone.image_shape)
    z, y, x = (torch.arange(size).to(views) for size in cone.image_shape)
    for view, (source, first, column, row) in enumerate(in_voxels(cone, cone._poses)):
        # The filter's tails reach voxels that the detector does not cover.
        padded = torch.nn.functional.pad(views[:, view] * arcs[view] * weights, (margin, margin))
        # A voxel's column and row, from −1 to 1, times its depth; and that depth.
        sizes = np.array([columns + 2 * margin, rows])
        frame = np.array([[2, 0, 2 * margin + 1], [0, 2, 1]]) / sizes[:, None] - [0, 0, 1]
        matrix = np.vstack([frame, [0, 0, 1]]) @ np.linalg.inv(np.stack([column, row, first], 1))
        a, b, c, d = torch.as_tensor(np.vstack([matrix.T, -matrix @ source])).to(views)
        places = (z[:, None, None, None] * a) + (y[:, None, None] * b + x[:, None] * c + d)
        grid = (places[..., :2] / places[..., 2:]).flatten(1, 2)[None]
        values = torch.nn.functional.grid_sample(
            ramp(padded)[None], grid, padding_mode="border", align_corners=False
        )
        volume = torch.addcdiv(volume, values.reshape(volume.shape), places[..., 2] ** 2)
    return volume.reshape(*projections.shape[:-3], *cone.image_shape)


def quick_feldkamp(cone: ConeBeam, projections: Tensor) -> Tensor:
    """Up to a factor, and smoothed. The rays' own density is Feldkamp's weight for the distance.

    On any other path than a circle it is rough, but still leads towards the volume.
    """
    arcs, weights = _weights(cone, projections.dtype, projections.device)
    return smoothed(project(cone, ramp(projections * arcs * weights), True), _MOIRE)


@cached_constants(2)
def _weights(cone: ConeBeam, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """Of each view's columns, and of each cell. Depths are over the detector's."""
    source, first, column, row = pose = in_voxels(cone, cone._poses)[0]
    rays = directions(pose[None], *map(np.arange, cone.detectors))[0]
    inwards = ((np.array(cone.image_shape) - 1) / 2 - source) * [0, 1, 1]
    level = rays[len(rays) // 2] @ [0, -1j, 1]
    slants = np.angle((inwards @ [0, -1j, 1]) * level.conj())
    normal = np.cross(column, row)
    far = abs(first @ normal) / np.linalg.norm(normal)
    spacing = np.linalg.norm(column) * cone.pixel_size
    arcs = np.broadcast_to(ray_weights(cone, slants), (len(cone.angles), len(slants)))
    cells = rays @ inwards / np.linalg.norm(rays, axis=-1) / far / spacing
    return [torch.tensor(w, dtype=dtype, device=device) for w in (arcs[:, None].copy(), cells)]
