"""Calibrate a batch of scans: mask defects, fit gains, and widen the image if it is too small."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchpwp._backend.batches import take
from torchpwp._backend.diagnostic import finding
from torchpwp.calibration.scan import extent
from torchpwp.calibration.scan.cones import calibrate_cone
from torchpwp.calibration.scan.conjugate_rays import turns_the_other_way
from torchpwp.calibration.scan.gains import Surveyed, with_gains
from torchpwp.calibration.scan.sinogram import Sinogram, geometry_of
from torchpwp.calibration.scan.survey import Calibration, survey
from torchpwp.models.base import Likelihood
from torchpwp.operators.base import LinearOperator

SMALLEST = 12  # Views or cells. Fewer say too little of their own flaws.


def calibrate(
    operator: LinearOperator, likelihood: Likelihood, *, may_widen: bool = True
) -> Calibration:
    """Return the likelihood with the scan's flaws mended, and the margin that its image needs.

    Args:
        operator: Any operator whose `scan_geometry()` is not None.
        likelihood: A flat batch of transmission counts.
        may_widen: Whether the image may grow, to hold an object that reaches beyond it.
    """
    samples = [take(likelihood, [sample]) for sample in range(len(likelihood.counts))]
    return _joined(likelihood, samples, _each(operator, samples, may_widen))


def calibrate_each(
    operator: LinearOperator, samples: Sequence[Likelihood], *, may_widen: bool = True
) -> list[Calibration]:
    """Return what `calibrate` would for each sample alone, in less time."""
    found = _each(operator, samples, may_widen)
    return [_joined(sample, [sample], [one]) for sample, one in zip(samples, found, strict=True)]


def _each(
    operator: LinearOperator, samples: Sequence[Likelihood], may_widen: bool
) -> list[Calibration]:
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
            found[index] = calibrate_cone(operator, sample, may_widen)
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
