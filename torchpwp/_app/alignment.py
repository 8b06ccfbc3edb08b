"""What a scan's counts say of its set-up: the rotation axis, its tilt, and the beam's hardening."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchpwp._app.inputs.scan import centred
from torchpwp._app.job import Job
from torchpwp._app.options import CtOptions
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.calibration.scan import axis
from torchpwp.calibration.scan.axis import Axis, find_axis
from torchpwp.calibration.scan.conjugate_rays import diverges, moved_stage
from torchpwp.calibration.scan.hardening import shared_hardening
from torchpwp.calibration.scan.sinogram import Sinogram, bridged
from torchpwp.calibration.scan.survey import survey
from torchpwp.operators.tomography.radon import Radon

# Enough to outvote one odd slice, and few enough to be quick.
_SLICES_FOR_THE_AXIS, _ROWS_FOR_THE_TILT, _SLICES_FOR_HARDENING = 4, 9, 5
_FEWEST_ROWS = 12
_HARMLESS_LEAN = 0.4  # Cells, in a parallel scan's outermost row or column. Set by hand.


def is_wanted(job: Job) -> bool:
    options = job.options
    return isinstance(options, CtOptions) and "auto" in (options.center, options.hardening)


def measured(job: Job, found: list[Diagnostic]) -> dict[str, Any]:
    """Return what the options leave to the counts, and add the notes on it to `found`."""
    options, facts = job.options, dict[str, Any]()
    assert isinstance(options, CtOptions)
    if options.center == "auto":
        facts = _leaning_axis(job, found) or _axis(job, found)
    if options.hardening == "auto":
        facts["hardening"] = round(_hardening(applied(job, facts)), 4)
        found.append(finding("hardening-found", hardening=facts["hardening"]))
    return facts


def applied(job: Job, facts: dict[str, Any]) -> Job:
    """Return the job with the axis and the hardening that `measured` found."""
    if not isinstance(options := job.options, CtOptions):
        return job
    if "hardening" in facts:
        job = replace(job, measurement=copy.copy(job.measurement))
        job.measurement.hardening = facts["hardening"]
    geometry = _geometry(job)
    if "axis_offset" in facts:
        geometry = replace(geometry, axis_offset=facts["axis_offset"])
    elif "slope" in facts and job.cone:
        geometry = geometry._with_axis(facts["center"], facts["slope"])
    elif "center" in facts:
        geometry = centred(options, geometry, facts["center"])
        if "slope" in facts:
            geometry = axis.as_a_cone(geometry, job.leading[-1], facts["center"], facts["slope"])
    else:
        return job
    return replace(job, operators=[Radon(geometry)])  # The options of `ct` name no other operator.


def _geometry(job: Job) -> Any:
    return job.operators[0].scan_geometry()


def _evened(job: Job, index: int, geometry: Any, axis: float) -> Sinogram:
    sample = job.measurement.sample(index)
    likelihood = sample.model(Radon(geometry)).likelihood_of(sample.counts)
    return survey(Sinogram.of(likelihood, geometry.angles), axis).evened


def _axis_in(job: Job, index: int, geometry: Any) -> Axis:
    if job.is_blank(index) or (sample := job.measurement.sample(index)).is_masked:
        return Axis(geometry._axis_column, math.inf)
    return find_axis(sample.model(Radon(geometry)).likelihood_of(sample.counts), geometry)


def _reported(job: Job, axis: Axis, columns: int, found: list[Diagnostic]) -> float:
    column = job.options.unbinned(axis.column)
    found.append(finding("axis-found", column=round(column, 2)))
    if not axis.is_sure:
        error = min(2 * axis.error, columns) * job.options.binning
        found.append(finding("axis-unsure", column=column, error=error))
    return round(axis.column, 2)


def _axis(job: Job, found: list[Diagnostic]) -> dict[str, float]:
    """Find the axis in the middle slice, and in others too if that is unsure."""
    geometry, axes = _geometry(job), list[Axis]()
    for index in dict.fromkeys([job.middle, *job.spread(_SLICES_FOR_THE_AXIS)]):
        axes.append(_axis_in(job, index, geometry))
        if axes[-1].is_sure:
            break
    best = min(axes, key=lambda axis: axis.error)
    column = _reported(job, best, geometry.detectors, found)
    if diverges(geometry) and job.options.transmission:
        evened = _evened(job, index, geometry, best.column)
        if (offset := moved_stage(evened, geometry, best.column)) is not None:
            found.append(finding("stage-moved", offset=round(offset, 4)))
            return {"axis_offset": round(offset, 4)}
    return {"center": column}


def _leaning_axis(job: Job, found: list[Diagnostic]) -> dict[str, float] | None:
    """Find the axis and its slope, for a cone or for parallel slices that clearly lean."""
    geometry, cone, stack = _geometry(job), job.cone, job.measurement.stack
    rows, columns = (stack.leading or [1])[-1], stack.sample_shape[1]
    adjacent = stack.rows is None or stack.rows.step == 1
    parallel = not diverges(geometry) and job.options.transmission
    apart = job.options.independent or job.options.errors  # No volume has these.
    first = job.method.first
    serves_volumes = first._is_plain_tv or (first._is_network and not first._adapts)
    may_join = adjacent and not apart and serves_volumes
    may_join = may_join and not any(map(job.is_blank, range(len(job))))
    if not (cone or (parallel and rows >= _FEWEST_ROWS and may_join)):
        return None
    if cone and cone._upright_view is None:
        raise ValueError("--center auto needs a cone whose views all turn about the z axis")
    level = cone._fan() if cone else (geometry, 0)
    tried = np.unique(np.linspace(0, rows - 1, _ROWS_FOR_THE_TILT + 2)[1:-1].round()).astype(int)
    axes = {row: _axis_in(job, row, level[0]) for row in tried.tolist()} if level else {}
    given = cone._axis_line if cone else (geometry._axis_column, 0.0)
    weights = axis.mirror_weights(geometry.angles, parallel)
    pair = None
    if weights is not None and job.options.transmission:
        pair = np.stack([weights @ _integrals(job, row) for row in range(rows)], 1)
    line = axis.find_line(axes, pair, (rows, columns), *given)
    if not (cone or (line.leans and abs(line.slope) * max(rows, columns) / 2 > _HARMLESS_LEAN)):
        return None
    if line.leans:
        found.append(finding("tilt-found", degrees=math.degrees(math.atan(line.slope))))
    column = _reported(job, Axis(line.column, line.error), columns, found)
    return {"center": column, "slope": round(line.slope if line.leans else given[1], 6)}


def _integrals(job: Job, row: int) -> np.ndarray:
    sample = job.measurement.sample(row)
    logs = ((sample.scale + 0.5) / ((sample.counts - sample.background).clamp_min(0) + 0.5)).log()
    return bridged((logs if sample.mask is None else logs.where(sample.mask, torch.nan)).numpy())


def _hardening(job: Job) -> float:
    """Find the hardening in a few slices, or in a cone's rows near the level of its source."""
    if cone := job.cone:
        if (level := cone._fan()) is None:
            raise ValueError("--hardening auto needs a circular scan; give a number")
        apart = np.arange(-2, 3) * max(1, cone.detectors[0] // 16)
        rows = np.unique(np.clip(round(level[1]) + apart, 0, cone.detectors[0] - 1))
        scans = {row: (cone._fan(row) or level)[0] for row in rows.tolist()}
    else:
        scans = dict.fromkeys(job.spread(_SLICES_FOR_HARDENING), _geometry(job))
    evened = [_evened(job, index, scan, scan._axis_column) for index, scan in scans.items()]
    return shared_hardening(evened, list(scans.values()))
