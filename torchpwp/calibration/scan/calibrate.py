"""Put the checks together, for a batch of scans."""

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
from torchpwp.calibration.scan.sinogram import Sinogram
from torchpwp.calibration.scan.survey import Calibration, survey
from torchpwp.models.base import Likelihood
from torchpwp.operators.tomography.geometry import FanBeam
from torchpwp.operators.tomography.radon import Radon

SMALLEST = 12  # Views or cells. Fewer say too little of their own flaws.


def calibrate(radon: Radon, likelihood: Likelihood, *, may_widen: bool = True) -> Calibration:
    samples = [take(likelihood, [sample]) for sample in range(len(likelihood.counts))]
    return _joined(likelihood, samples, _each(radon, samples, may_widen))


def calibrate_each(
    radon: Radon, samples: Sequence[Likelihood], *, may_widen: bool = True
) -> list[Calibration]:
    """As `calibrate` would for each alone, and in less time."""
    found = _each(radon, samples, may_widen)
    return [_joined(sample, [sample], [one]) for sample, one in zip(samples, found, strict=True)]


def _each(radon: Radon, samples: Sequence[Likelihood], may_widen: bool) -> list[Calibration]:
    found = [Calibration(sample, 0, [[]]) for sample in samples]
    by_margin: dict[int, dict[int, Surveyed]] = {}
    for index, sample in enumerate(samples):
        counts = sample.counts
        if min(counts.shape[1], counts.shape[-1]) < SMALLEST or not sample.measured().any():
            continue
        if counts.ndim > 3:
            found[index] = calibrate_cone(radon, sample, may_widen)
        else:
            margin, surveyed = _surveyed(radon, sample, may_widen)
            by_margin.setdefault(margin, {})[index] = surveyed
    for margin, slices in by_margin.items():
        mended = with_gains(extent.widened(radon, margin), list(slices.values()))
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


def _surveyed(radon: Radon, likelihood: Likelihood, may_widen: bool) -> tuple[int, Surveyed]:
    """Also the margin that the slice needs."""
    geometry, counts = radon.geometry, likelihood.counts
    found = survey(Sinogram.of(likelihood, geometry.angles), geometry._axis_column)
    if notes := list(found.notes):
        mask = counts.new_tensor(np.isfinite(found.sinogram.counts))[None]
        likelihood = replace(likelihood, counts=counts * mask, mask=mask)
    if isinstance(geometry, FanBeam) and turns_the_other_way(found.evened, geometry):
        notes.append(finding("direction"))
    margin = extent.margin_needed(radon, likelihood, found.evened, notes) if may_widen else 0
    return margin, Surveyed(likelihood, found.flaws, notes)
