"""Calibrate a cone-beam scan. Each detector row is surveyed as a sinogram, and the rows vote."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
import scipy
from torch import Tensor

from torchpwp._backend.batches import map_tensors
from torchpwp._backend.diagnostic import Diagnostic, finding, once_each
from torchpwp.calibration.scan import extent
from torchpwp.calibration.scan.conjugate_rays import turns_the_other_way
from torchpwp.calibration.scan.gains import Surveyed, with_gains
from torchpwp.calibration.scan.sinogram import Sinogram, bridged, geometry_of, mean
from torchpwp.calibration.scan.survey import Calibration, Flaws, survey
from torchpwp.models.base import Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.tomography.cone import ConeBeam
from torchpwp.operators.tomography.radon import Radon
from torchpwp.operators.tomography.slab import heights, spanned

# The absorption at the volume's end, over the mean, from which the object goes on. Set by hand.
_GOES_ON = 0.05


def calibrate_cone(
    operator: LinearOperator, likelihood: Likelihood, may_widen: bool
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
    if (level := cone._fan()) is not None:
        fan, row = level
        middle = row_of(likelihood, int(np.clip(round(row), 0, cone.detectors[0] - 1)))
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
    (found,) = with_gains(wider, [Surveyed(likelihood, flaws, notes)])
    return found._replace(margin=margin, planes=planes)


def row_of(likelihood: Likelihood, row: int) -> Likelihood:
    def cut(values: Tensor) -> Tensor:
        return values[:, :, row if values.shape[2] > 1 else 0]

    return map_tensors(cut, likelihood)


def _by_rows(
    cone: ConeBeam, likelihood: Likelihood
) -> tuple[Flaws, np.ndarray, np.ndarray, list[Diagnostic]]:
    """Also which cells to use, and the mean line integral of each view's rows."""
    views, rows, _ = shape = cone.sinogram_shape
    circles, (axis, slope) = cone._upright_view is not None, cone._axis_line
    # On any other path, views that are alike follow each other.
    angles = cone.angles if circles else np.linspace(0, 1, views)
    used, absorbed = np.zeros(shape, bool), np.full((views, rows), np.nan)
    mean_view = np.zeros(shape[1:])
    found, notes = dict[int, Flaws](), list[Diagnostic]()
    for row in range(rows):
        if not (single := row_of(likelihood, row)).measured().any():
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
    """The beam is the same in all rows, and so is the size of the gains' scatter."""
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
    """Rays that leave the volume at its ends may meet more of the object there."""
    (low, high), depth = heights(cone), cone.image_shape[0]
    met, planes = spanned(low, high), []
    for outside, beyond in (-high, -met.start), (low - depth + 1, met.stop - depth):
        # Those that stay beyond the end, or else the outermost.
        last = outside >= min(np.nanmax(outside) - 1, 0)
        goes_on = mean(absorbed[last]) > _GOES_ON * max(mean(absorbed), 1e-3)
        planes.append(int(np.clip(beyond, 0, depth + max(cone.image_shape) // 2)) * bool(goes_on))
    return planes[0], planes[1]
