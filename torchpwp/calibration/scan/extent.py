"""An object that reaches beyond the image piles up on its rim. A wider image takes that in."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import scipy
import torch

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.calibration.scan.sinogram import Sinogram, bridged, geometry_of, mean
from torchpwp.criteria.discrepancy import divergence
from torchpwp.models.base import Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.geometry import Geometry, ray_lines
from torchpwp.operators.tomography.slab import cut
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.solvers.assembly import build_problem, pilot


@dataclass(frozen=True)
class _Tuning:
    """Set by hand, and checked on the simulated cut-off discs of the tests."""

    # The first four are radii over the field of view's, here of the tight and the generous guess.
    narrowest: tuple[float, float] = 1.05, 1.25
    widest: float = 2.2
    nearest_edge: float = 0.5
    disc_fitted_from: float = 0.35
    edge_integral: float = 0.04  # An edge is cut off if its line integral is above this,
    edge_share: float = 0.05  # plus this share of the largest one,
    edge_sigmas: float = 3  # plus so many standard errors.
    seen_share: float = 0.02  # A ray met the object if it is above the air by this share,
    seen_sigmas: float = 5  # plus so many standard errors.
    fewest_rays: int = 3
    rim_cells: float = 3  # Beyond the last such ray, for a rim that is too thin to show.
    fewest_cells: int = 16
    view_groups: int = 8
    radius_slack: float = 1.03
    iterations: int = 50
    mu_over_guess: float = 0.5
    better_objective: float = 0.99
    better_than_tight: float = 0.95


_TUNED = _Tuning()


def widened(
    operator: LinearOperator, margin: int, planes: tuple[int, int] = (0, 0)
) -> LinearOperator:
    """Return the operator on the larger image that its calibration asks for.

    Args:
        operator: A scan.
        margin: The pixels to add on each side of a slice.
        planes: The slices to add below and above a cone's volume.
    """
    if (wider := widened_if_possible(operator, margin, planes)) is None:
        raise ValueError(f"{type(operator).__name__} fits only its own image, and no wider one")
    return wider


def widened_if_possible(
    operator: LinearOperator, margin: int, planes: tuple[int, int] = (0, 0)
) -> LinearOperator | None:
    """Return what `widened` does, or None if the operator fits only its own image."""
    if not (margin or any(planes)):
        return operator
    geometry = geometry_of(operator)
    if len(geometry.image_shape) == 3:
        (views, rows, _), depth = geometry.sinogram_shape, geometry.image_shape[0]
        slices = range(-planes[0], depth + planes[1])
        geometry = cut(cast("ConeBeam", geometry), slices, np.arange(views), range(rows))
    *depths, height, width = geometry.image_shape
    shape = *depths, height + 2 * margin, width + 2 * margin
    return operator.with_geometry(replace(geometry, image_shape=shape))


def not_widened() -> Diagnostic:
    """Return the note for an object that seems cut off, under an operator that cannot follow."""
    reason = "the operator fits only its own image, though the object seems to reach beyond it"
    return finding("step-skipped", step="widening the image", reason=reason)


def margin_needed(
    operator: LinearOperator, likelihood: Likelihood, evened: Sinogram, notes: list[Diagnostic]
) -> int:
    """Return the pixels to add on each side of one slice, and add the reason to `notes`."""
    if not (margins := likely_margins(evened, geometry_of(operator))):
        return 0
    if widened_if_possible(operator, margins[-1]) is None:
        notes.append(not_widened())
        return 0
    relit = replace(likelihood, scale=likelihood.counts.new_tensor(evened.flux)[None])
    margin = _best_margin(relit.times(1 / max(evened.noise_factor, 1)), operator, margins)
    if margin:
        notes.append(finding("image-widened", margin=margin))
    return margin


def is_cut_off(sinogram: Sinogram, geometry: Geometry) -> bool:
    """Whether the object reaches beyond the detector's field of view."""
    return bool(_dark_edges(sinogram, geometry).any())


def _dark_edges(sinogram: Sinogram, geometry: Geometry) -> np.ndarray:
    """Return whether the object covers each edge of the detector, in each group of views."""
    integrals = -bridged(sinogram.logs)[sinogram.order]
    if len(integrals) < _TUNED.view_groups:
        return np.zeros(0, bool)
    parts = np.stack([part.mean(0) for part in np.array_split(integrals, _TUNED.view_groups)])
    noise = np.sqrt(_TUNED.view_groups * mean(sinogram.log_variance, 0) / len(integrals))
    least = _TUNED.edge_integral + _TUNED.edge_share * parts.max() + _TUNED.edge_sigmas * noise
    return np.array(
        [parts[:, edge].mean(1) > least[edge[0]] for edge in _edges(sinogram, geometry)]
    )


def _distances(geometry: Geometry) -> np.ndarray:
    """Return the signed distance of each cell's rays from the axis."""
    intercepts, slopes = ray_lines(geometry)
    return intercepts / np.hypot(1, slopes)


def _edges(sinogram: Sinogram, geometry: Geometry) -> list[np.ndarray]:
    """Return the last two cells in use at each end of the detector, unless the axis is near."""
    (used,), far = np.nonzero(np.isfinite(sinogram.counts).any(0)), np.abs(_distances(geometry))
    ends = (used[:2], used[:-3:-1]) if len(used) else ()
    return [end for end in ends if far[end[0]] > _TUNED.nearest_edge * far.max()]


def likely_margins(sinogram: Sinogram, geometry: Geometry) -> list[int]:
    """Return how many pixels the object may reach beyond the image: up to two rising guesses."""
    margins = {_margin_for(radius, geometry) for radius in _likely_radii(sinogram, geometry)}
    return sorted(margins - {0})


def _likely_radii(sinogram: Sinogram, geometry: Geometry) -> list[float]:
    """Return the object's radius or, if it is cut off, a tight and a generous guess at it."""
    distances, integrals = _distances(geometry), -bridged(sinogram.logs)
    (used,), field = np.nonzero(np.isfinite(sinogram.counts).any(0)), np.abs(distances).max()
    if len(used) < _TUNED.fewest_cells or len(integrals) < _TUNED.view_groups:
        return []
    if not (dark := _dark_edges(sinogram, geometry)).any():
        air = min((float(integrals[:, e].mean()) for e in _edges(sinogram, geometry)), default=0.0)
        return [_radius_seen(sinogram, geometry, air)]
    from scipy.stats import siegelslopes

    # A disc has p² = k · (R² − s²). The median over the views leaves out most of what is inside.
    outer = used[np.abs(distances[used]) > _TUNED.disc_fitted_from * field]
    slope, height, *_ = siegelslopes(np.median(integrals[:, outer], 0) ** 2, distances[outer] ** 2)
    radius = math.sqrt(height / -slope) if slope < 0 < height else math.inf
    guesses = np.array([radius, _TUNED.radius_slack * radius])
    tight, generous = guesses.clip(field * np.array(_TUNED.narrowest), field * _TUNED.widest)
    # Any view of the air fixes the level, and spare room then does no harm.
    return [tight, generous] if dark.all() else [generous]


def _radius_seen(sinogram: Sinogram, geometry: Geometry, air: float) -> float:
    """The radius of an object that the detector saw whole, or 0 if it lies within the image.

    Rays that miss the image can only be darker than the air if some of the object is outside it.
    """
    distances, order = _distances(geometry), sinogram.order
    normals = np.array(geometry.angles)[order, None] - np.arctan(ray_lines(geometry)[1])
    height, width = np.array(geometry.image_shape) * geometry.pixel_size / 2
    misses = np.abs(distances) > width * np.abs(np.cos(normals)) + height * np.abs(np.sin(normals))
    # Only along the views, so that no ray takes on the shadow of one further in.
    integrals, variance = (
        scipy.ndimage.uniform_filter1d(bridged(values)[order], 3, 0)
        for values in (-sinogram.logs - air, sinogram.log_variance / 3)
    )
    least = _TUNED.seen_share * integrals.max() + _TUNED.seen_sigmas * np.sqrt(variance.clip(0))
    if np.count_nonzero(outside := misses & (integrals > least)) < _TUNED.fewest_rays:
        return 0.0
    step = np.abs(np.diff(distances)).max()
    return _TUNED.radius_slack * np.abs(distances[outside.any(0)]).max() + _TUNED.rim_cells * step


def _margin_for(radius: float, geometry: Geometry) -> int:
    """The pixels to add on each side, for the image to hold a disc of this radius."""
    margin = radius / geometry.pixel_size - min(geometry.image_shape) / 2
    if source := getattr(geometry, "source_distance", None):  # It must stay outside the image.
        room = source / geometry.pixel_size / 2**0.5
        margin = min(margin, room - max(geometry.image_shape) / 2 - 2)
    return max(0, math.ceil(margin))


def _best_margin(likelihood: Likelihood, operator: LinearOperator, margins: list[int]) -> int:
    """Return the narrowest margin, or 0, beyond which the TV objective does not clearly fall.

    The image that was asked for may hold the whole object, though the detector does not. With more
    room than a cut-off object needs, TV spreads its rim outwards and lowers the level inside.
    """
    best, lowest, mu = 0, math.inf, None
    for margin in 0, *margins:
        problem = build_problem(widened(operator, margin), likelihood, TotalVariation(), ())
        mu = _TUNED.mu_over_guess * problem.mu_guess if mu is None else mu
        x = pilot(problem, _TUNED.iterations, float(mu / problem.mu_guess))
        misfit = likelihood.masked(divergence(problem.rate(x), likelihood.counts)).sum()
        tv = torch.linalg.vector_norm(problem.regularizer.transform(x), dim=1).sum()
        share = _TUNED.better_than_tight if best else _TUNED.better_objective
        if (objective := float(tv + mu * misfit)) < share * lowest:
            best, lowest = margin, objective
    return best
