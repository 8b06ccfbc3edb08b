"""Filtered back-projection.

For a cone, see Feldkamp, Davis and Kress, "Practical cone-beam algorithm" (1984). For a displaced
detector, see Wang, "X-ray micro-CT with a displaced detector array" (2002).
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.kernels.dispatch import array, can_fuse, run_ranges
from torchpwp._backend.modes import cached_constants, is_differentiated
from torchpwp._backend.tables import table
from torchpwp.operators.blur import smoothed
from torchpwp.operators.tomography.cone import ConeBeam, directions, in_voxels
from torchpwp.operators.tomography.geometry import FanBeam, Geometry, ParallelBeam, ray_lines
from torchpwp.operators.tomography.projection import project

Reach = tuple[float, float]
_SAMPLES_AT_ONCE, _VIEWS_AT_ONCE = 1 << 20, 8
_WIDEST_GAP = 2.5  # Over the next widest, in a complete scan. A heuristic: one view may be lost.
_WELL_OVER_HALF = 1.25 * math.pi  # Of a turn. Less adds little to a parallel beam's field of view.


def back_projected(geometry: Geometry, sinogram: Tensor, reach: Reach = (0, 0)) -> Tensor:
    """Return FBP or FDK. The object goes on for `reach` cells beyond the detector's two ends."""
    if isinstance(geometry, ConeBeam):
        return feldkamp(geometry, sinogram, reach)
    return filtered_back_projection(geometry, sinogram, reach)


def filtered_back_projection(geometry: Geometry, sinogram: Tensor, reach: Reach = (0, 0)) -> Tensor:
    """Return the images of line integrals, under a parallel beam or a fan."""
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
    margin = _margin(geometry)
    filtered = ramp(_padded(views, margin, reach)) / spacing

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


def _margin(geometry: Geometry) -> int:
    """The cells to add at each end, as the filter's tails reach pixels that the detector misses."""
    cells = geometry.sinogram_shape[-1]
    return cells // 2 + 1 + min(int(abs(2 * geometry._axis_column - cells + 1)), cells)


def _padded(views: Tensor, margin: int, reach: Reach) -> Tensor:
    """Each end falls to zero within its reach, as the rim of a disc does."""
    if not any(reach):
        return torch.nn.functional.pad(views, (margin, margin))
    beyond = torch.arange(1, margin + 1).to(views)
    first, last = ((1 - beyond / max(cells, 1)).clamp_min(0).sqrt() for cells in reach)
    return torch.cat([views[..., :1] * first.flip(0), views, views[..., -1:] * last], -1)


def _on_a_flat_detector(fan: FanBeam, sinogram: Tensor) -> tuple[FanBeam, Tensor]:
    """Resample a curved detector's sinogram, and return it with its flat geometry."""
    slopes = ray_lines(fan)[1] / fan._cell_angle
    cells = np.arange(math.floor(slopes[0]), math.ceil(slopes[-1]) + 1)
    flat = replace(fan, curved=False, detectors=len(cells), detector_offset=cells.mean())
    places = torch.as_tensor(np.interp(cells, slopes, np.arange(fan.detectors))).to(sinogram)
    below = places.floor().long()
    above = (below + 1).clamp_max(fan.detectors - 1)
    return flat, torch.lerp(sinogram[..., below], sinogram[..., above], places - below)


def ramp(views: Tensor) -> Tensor:
    """Apply the ramp filter along the detector's rows.

    It is sampled in space, since sampling it in frequency would shift the image's mean.
    """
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


def arcs_of(angles: np.ndarray, period: float) -> tuple[np.ndarray, float | None]:
    """Return the arc that each view stands for, and where the arcs start if they leave a gap."""
    angles = np.asarray(angles) % period
    order = np.argsort(angles)
    gaps = np.diff(angles[order], append=angles[order[0]] + period)
    widest = int(gaps.argmax())
    usual, start = np.delete(gaps, widest).max(initial=0), None
    if usual > 0 and gaps[widest] > _WIDEST_GAP * usual:
        gaps[widest], start = usual, angles[order[(widest + 1) % len(angles)]] - usual / 2
    arcs = np.empty(len(angles))
    arcs[order] = (gaps + np.roll(gaps, 1)) / 2
    return arcs, start


def ray_weights(geometry: Geometry, fan_angles: np.ndarray, tapered: bool = True) -> np.ndarray:
    """The arc that each view stands for, shared between rays that measure the same line.

    If `tapered`, a ray near the short end of a displaced detector leaves its share to the other.
    """
    angles, period = np.asarray(geometry.angles), 2 * math.pi
    arcs, start = arcs_of(angles, period)
    direct, conjugate = _overlap(geometry) if tapered else (np.ones(1), np.ones(1))
    is_displaced = not np.array_equal(direct, conjugate)
    if isinstance(geometry, ParallelBeam) and not (is_displaced and arcs.sum() > _WELL_OVER_HALF):
        return arcs_of(angles, math.pi)[0][:, None]
    if start is not None:
        span, taper = arcs.sum(), max(2 * np.abs(fan_angles).max(), 2 * arcs.max())

        def coverage(angle: np.ndarray) -> np.ndarray:
            along = (angle - start) % period
            return _rising(np.minimum(along, span - along) / taper)

        direct = direct * coverage(angles[:, None])
        conjugate = conjugate * coverage(angles[:, None] + math.pi - 2 * fan_angles)
    return arcs[:, None] * direct / (direct + conjugate)


def _overlap(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """How much each column counts, and its mirror image about the axis. Both fade at one end."""
    cells, axis = geometry.sinogram_shape[-1], geometry._axis_column
    near, far = sorted([axis + 0.5, cells - 0.5 - axis])
    if far - near < 1:  # Each cell has a mirror image.
        return np.ones(cells), np.ones(cells)
    places = (np.arange(cells) - axis) * (1 if 2 * axis < cells - 1 else -1)
    width = max(min(2 * near, far - near), 1)
    return _rising((near + places) / width), _rising((near - places) / width)


def _rising(share: np.ndarray) -> np.ndarray:
    """Return a smooth step from 0 to 1, as `share` goes from 0 to 1."""
    return np.sin(np.clip(share, 0, 1) * math.pi / 2) ** 2


def is_circular(geometry: Geometry) -> bool:
    """Whether the source circles the z axis, before a detector that is nearly upright."""
    if not isinstance(geometry, ConeBeam):
        return True
    if (view := geometry._upright_view) is None:
        return False
    _, _, column, row = np.abs(view)
    return bool(column[0] > 3 * column[2] and row[2] > 3 * row[1])


_MOIRE = 0.8  # Voxels over which the pattern of single rays is smoothed away. Set by hand.


def feldkamp(cone: ConeBeam, projections: Tensor, reach: Reach = (0, 0)) -> Tensor:
    """Return the volumes of line integrals, under a cone that `is_circular`."""
    if not is_circular(cone):
        raise ValueError(
            "fbp needs a source that circles the z axis, and an upright detector; for any other "
            "scan use reconstruct"
        )
    views, margin = projections.reshape(-1, *cone.sinogram_shape), _margin(cone)
    arcs, weights = _weights(cone, views.dtype, views.device, True)
    compiled = can_fuse(views) and views.dtype == torch.float32 and not is_differentiated(views)
    depth, *plane = cone.image_shape
    volumes, matrices = views.new_zeros(len(views), *plane, depth), _matrices(cone, margin)
    for first in range(0, len(matrices), _VIEWS_AT_ONCE):
        part = slice(first, first + _VIEWS_AT_ONCE)
        weighted = views[:, part] * arcs[part] * weights
        filtered = ramp(_padded(weighted, margin, reach))
        volumes = (_add_compiled if compiled else _add_plain)(volumes, filtered, matrices[part])
    return volumes.movedim(-1, 1).reshape(*projections.shape[:-3], *cone.image_shape).contiguous()


def _matrices(cone: ConeBeam, margin: int) -> np.ndarray:
    """From a voxel's (slice, row, column, 1) to its column and row times its depth, and that."""
    source, first, column, row = in_voxels(cone, cone._poses).swapaxes(0, 1)
    inverse = np.linalg.inv(np.stack([column, row, first - margin * column], 2))
    inverse[np.abs(inverse) < 1e-12 * np.abs(inverse).max(2, keepdims=True)] = 0  # Rounding.
    return np.concatenate([inverse, -inverse @ source[..., None]], 2)


def _add_plain(volumes: Tensor, views: Tensor, matrices: np.ndarray) -> Tensor:
    """Back-project filtered views with Feldkamp's weights, in plain tensor code."""
    y, x, z = (torch.arange(size).to(views) for size in volumes.shape[1:])
    sizes = views.new_tensor(views.shape[:-3:-1])
    for view, matrix in zip(views.unbind(1), matrices, strict=True):
        a, b, c, d = torch.as_tensor(matrix.T).to(views)
        places = z[:, None] * a + (y[:, None, None, None] * b + x[:, None, None] * c + d)
        grid = ((2 * places[..., :2] / places[..., 2:] + 1) / sizes - 1).flatten(1, 2)[None]
        values = torch.nn.functional.grid_sample(
            view[None], grid, padding_mode="border", align_corners=False
        )
        volumes = torch.addcdiv(volumes, values.reshape(volumes.shape), places[..., 2] ** 2)
    return volumes


def _add_compiled(volumes: Tensor, views: Tensor, matrices: np.ndarray) -> Tensor:
    """Do what `_add_plain` does, by the Numba kernel."""
    from torchpwp._backend.kernels.feldkamp import add_views

    padded, matrices = torch.nn.functional.pad(views.mT, (0, 1, 0, 1)), matrices.astype(np.float32)
    for volume, own in zip(volumes, padded, strict=True):
        task = functools.partial(add_views, volume.numpy(), array(own), matrices)
        run_ranges(task, len(volume), 8 * volume.numel() * len(own))
    return volumes


def quick_feldkamp(cone: ConeBeam, projections: Tensor) -> Tensor:
    """Return a smoothed FDK image, up to a factor, by the projector's own adjoint.

    The rays' density stands in for Feldkamp's weight for the distance. On any other path than a
    circle the image is rough, but still leads towards the volume.
    """
    arcs, weights = _weights(cone, projections.dtype, projections.device, False)
    return smoothed(project(cone, ramp(projections * arcs * weights), True), _MOIRE)


@cached_constants(2)
def _weights(
    cone: ConeBeam, dtype: torch.dtype, device: torch.device, tapered: bool
) -> list[Tensor]:
    """Return FDK's weights for each view's columns, and for each cell of the detector."""
    source, first, column, row = pose = in_voxels(cone, cone._poses)[0]
    rays = directions(pose[None], *map(np.arange, cone.detectors))[0]
    inwards = ((np.array(cone.image_shape) - 1) / 2 - source) * [0, 1, 1]
    level = rays[len(rays) // 2] @ [0, -1j, 1]
    slants = np.angle((inwards @ [0, -1j, 1]) * level.conj())
    normal = np.cross(column, row)
    far = abs(first @ normal) / np.linalg.norm(normal)
    spacing = np.linalg.norm(column) * cone.pixel_size
    arcs = np.broadcast_to(ray_weights(cone, slants, tapered), (len(cone.angles), len(slants)))
    cells = rays @ inwards / np.linalg.norm(rays, axis=-1) / far / spacing
    return [torch.tensor(w, dtype=dtype, device=device) for w in (arcs[:, None].copy(), cells)]
