"""Calibrate a batch of scans: mask defects, fit gains, and widen the image if it is too small.

In a cone-beam scan, each detector row is surveyed as a sinogram, and the rows vote.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import scipy
import torch
from torch import Tensor

from torchpwp._backend.batches import map_tensors, take
from torchpwp._backend.diagnostic import Diagnostic, finding, once_each
from torchpwp.calibration.scan import extent
from torchpwp.calibration.scan.conjugate_rays import turns_the_other_way
from torchpwp.calibration.scan.gains import Surveyed, with_filtered_gains, with_gains
from torchpwp.calibration.scan.sinogram import Sinogram, bridged, geometry_of, mean
from torchpwp.calibration.scan.survey import Calibration, Flaws, survey
from torchpwp.models.base import Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.geometry import FanBeam
from torchpwp.operators.tomography.radon import Radon
from torchpwp.operators.tomography.slab import heights, spanned

SMALLEST = 12  # Views or cells. Fewer say too little of their own flaws.
# The absorption at the volume's end, over the mean, from which the object goes on. Set by hand.
_GOES_ON = 0.05


def calibrate(
    operator: LinearOperator, likelihood: Likelihood, *, may_widen: bool = True, quick: bool = False
) -> Calibration:
    """Return the likelihood with the scan's flaws mended, and the margin that its image needs.

    Args:
        operator: Any operator whose `scan_geometry()` is not None.
        likelihood: A flat batch of transmission counts.
        may_widen: Whether the image may grow, to hold an object that reaches beyond it.
        quick: Solve for no image. Stripes are then filtered, and the image does not grow.
    """
    samples = [take(likelihood, [sample]) for sample in range(len(likelihood.counts))]
    return _joined(likelihood, samples, _each(operator, samples, may_widen and not quick, quick))


def calibrate_each(
    operator: LinearOperator, samples: Sequence[Likelihood], *, may_widen: bool = True
) -> list[Calibration]:
    """Return what `calibrate` would for each sample alone, in less time."""
    found = _each(operator, samples, may_widen)
    return [_joined(sample, [sample], [one]) for sample, one in zip(samples, found, strict=True)]


def _each(
    operator: LinearOperator, samples: Sequence[Likelihood], may_widen: bool, quick: bool = False
) -> list[Calibration]:
    """Calibrate each sample. Slices that need the same margin share the fit of their gains."""
    if operator._sample_shape():
        reason = "the operator differs from sample to sample"
        skipped = finding("step-skipped", step="the scan's calibration", reason=reason)
        return [Calibration(sample, 0, [[skipped]]) for sample in samples]
    found = [Calibration(sample, 0, [[]]) for sample in samples]
    by_margin: dict[int, dict[int, Surveyed]] = {}
    for index, sample in enumerate(samples):
        counts = sample.counts
        if min(counts.shape[1], counts.shape[-1]) < SMALLEST or not sample.measured().any():
            continue
        if counts.ndim > 3:
            found[index] = _calibrate_cone(operator, sample, may_widen, quick)
        elif quick:
            found[index] = with_filtered_gains(_surveyed(operator, sample, False)[1])
        else:
            margin, surveyed = _surveyed(operator, sample, may_widen)
            by_margin.setdefault(margin, {})[index] = surveyed
    for margin, slices in by_margin.items():
        mended = with_gains(extent.widened(operator, margin), list(slices.values()))
        for index, one in zip(slices, mended, strict=True):
            found[index] = one._replace(margin=margin)
    return found


def _joined(
    likelihood: Likelihood, samples: Sequence[Likelihood], found: Sequence[Calibration]
) -> Calibration:
    """Join the samples' calibrations into one for the batch."""
    counts = likelihood.counts
    if any(one.likelihood is not before for one, before in zip(found, samples, strict=True)):
        everything = torch.ones_like(counts[:1])
        scale = torch.cat([one.likelihood.scale * everything for one in found])
        mask = torch.cat([one.likelihood.masked(everything) for one in found])
        striped = counts.new_tensor([one.likelihood.striped is not None for one in found])
        likelihood = replace(
            likelihood,
            counts=counts * mask,
            scale=scale,
            mask=None if mask.all() else mask,
            striped=striped.view(-1, *[1] * (counts.ndim - 1)) if striped.any() else None,
        )
    margin = max(one.margin for one in found)
    below, above = (max(one.planes[end] for one in found) for end in (0, 1))
    starts = [
        one.starts[0] if (one.margin, *one.planes) == (margin, below, above) else None
        for one in found
    ]
    notes, factors = [one.notes[0] for one in found], [one.noise_factors[0] for one in found]
    return Calibration(likelihood, margin, notes, starts, factors, (below, above))


def _surveyed(
    operator: LinearOperator, likelihood: Likelihood, may_widen: bool
) -> tuple[int, Surveyed]:
    """Return the margin that one slice needs, and the flaws that its sinogram shows."""
    geometry, counts = geometry_of(operator), likelihood.counts
    found = survey(Sinogram.of(likelihood, geometry.angles), geometry._axis_column)
    if notes := list(found.notes):
        mask = counts.new_tensor(np.isfinite(found.sinogram.counts))[None]
        likelihood = replace(likelihood, counts=counts * mask, mask=mask)
    if turns_the_other_way(found.evened, geometry):
        notes.append(finding("direction"))
    margin = extent.margin_needed(operator, likelihood, found.evened, notes) if may_widen else 0
    return margin, Surveyed(likelihood, found.flaws, notes)


def _calibrate_cone(
    operator: LinearOperator, likelihood: Likelihood, may_widen: bool, quick: bool
) -> Calibration:
    """Return the calibration of one sample of a cone-beam scan."""
    cone, counts = cast("ConeBeam", geometry_of(operator)), likelihood.counts
    flaws, used, absorbed, notes = _by_rows(cone, likelihood)
    if not used.all():
        mask = counts.new_tensor(used)[None]
        likelihood = replace(likelihood, counts=counts * mask, mask=mask)
    margin, planes = 0, _planes_beyond(cone, absorbed) if may_widen else (0, 0)
    if any(planes):
        notes.append(finding("volume-lengthened", below=planes[0], above=planes[1]))
    if (level := level_row(cone, likelihood)) is not None:
        fan, middle = level
        evened = survey(Sinogram.of(middle, fan.angles), fan._axis_column).evened
        if middle.measured().any() and turns_the_other_way(evened, fan):
            notes.append(finding("direction"))
        if may_widen and middle.measured().any():
            # This projector only compares two sizes of image, and an operator's factor cancels.
            margin = extent.margin_needed(Radon(fan), middle, evened, notes)
    if (wider := extent.widened_if_possible(operator, margin, planes)) is None:
        notes = [note for note in notes if note.code not in ("volume-lengthened", "image-widened")]
        notes.append(extent.not_widened())
        wider, margin, planes = operator, 0, (0, 0)
    surveyed = Surveyed(likelihood, flaws, notes)
    found = with_filtered_gains(surveyed) if quick else with_gains(wider, [surveyed])[0]
    return found._replace(margin=margin, planes=planes)


def level_row(cone: ConeBeam, likelihood: Likelihood) -> tuple[FanBeam, Likelihood] | None:
    """Return the fan and the counts of the row that is level with the source, if there is one."""
    if (level := cone._fan()) is None:
        return None
    return level[0], _row_of(likelihood, int(np.clip(round(level[1]), 0, cone.detectors[0] - 1)))


def _row_of(likelihood: Likelihood, row: int) -> Likelihood:
    def cut(values: Tensor) -> Tensor:
        return values[:, :, row if values.shape[2] > 1 else 0]

    return map_tensors(cut, likelihood)


def _by_rows(
    cone: ConeBeam, likelihood: Likelihood
) -> tuple[Flaws, np.ndarray, np.ndarray, list[Diagnostic]]:
    """Return the flaws, the cells to use, each row's mean line integral by view, and the notes."""
    views, rows, _ = shape = cone.sinogram_shape
    circles, (axis, slope) = cone._upright_view is not None, cone._axis_line
    # On any other path, views that are alike follow each other.
    angles = cone.angles if circles else np.linspace(0, 1, views)
    used, absorbed = np.zeros(shape, bool), np.full((views, rows), np.nan)
    mean_view = np.zeros(shape[1:])
    found, notes = dict[int, Flaws](), list[Diagnostic]()
    for row in range(rows):
        if not (single := _row_of(likelihood, row)).measured().any():
            continue
        column = axis + slope * (row - (rows - 1) / 2) if circles else None
        surveyed = survey(Sinogram.of(single, angles), column)
        used[:, row], found[row] = np.isfinite(surveyed.sinogram.counts), surveyed.flaws
        absorbed[:, row] = -mean(surveyed.evened.logs, 1)
        mean_view[row] = bridged(mean(surveyed.sinogram.logs, 0))
        notes += surveyed.notes
    if dead := rows - len(found):
        notes.append(finding("dead-rows", count=dead))
    return _voted(found, mean_view), used, absorbed, once_each(notes)


def _voted(found: dict[int, Flaws], mean_view: np.ndarray) -> Flaws:
    """Join the rows' flaws. All share the beam, and the size of the gains' scatter."""
    rows = list(found.values())
    size, mirrored, flicker_size, noise_factor = (
        float(np.median([getattr(row, name) for row in rows]))
        for name in ("size", "mirrored", "flicker_size", "noise_factor")
    )
    guess = np.zeros_like(mean_view)
    for number, row in found.items():
        guess[number] = row.guess
    # A bad cell stands out from the rows beside it too, unless its whole column is bad.
    across = mean_view - scipy.ndimage.median_filter(mean_view, (5, 1), mode="mirror")
    guess *= (across * guess > guess**2 / 2) | ((guess != 0).mean(0) > 0.25)
    flicker = np.median([row.flicker for row in rows], 0) * (flicker_size > 0)
    drifts = [row.drift for row in rows if row.drift is not None]
    drift = np.median(drifts, 0) if 2 * len(drifts) > len(rows) else None
    variance = np.where(guess != 0, guess**2, size**2)
    return Flaws(size, guess, variance, mirrored, drift, flicker, flicker_size, noise_factor)


def _planes_beyond(cone: ConeBeam, absorbed: np.ndarray) -> tuple[int, int]:
    """Return the slices to add below and above, where rays leave the volume inside the object."""
    (low, high), depth = heights(cone), cone.image_shape[0]
    met, planes = spanned(low, high), []
    for outside, beyond in (-high, -met.start), (low - depth + 1, met.stop - depth):
        # Those that stay beyond the end, or else the outermost.
        last = outside >= min(np.nanmax(outside) - 1, 0)
        goes_on = mean(absorbed[last]) > _GOES_ON * max(mean(absorbed), 1e-3)
        planes.append(int(np.clip(beyond, 0, depth + max(cone.image_shape) // 2)) if goes_on else 0)
    return planes[0], planes[1]
