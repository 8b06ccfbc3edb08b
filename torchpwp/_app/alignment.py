"""What a scan's counts say of its set-up: the axis, its tilt, the direction and the cupping."""

from __future__ import annotations

import copy
import functools
import itertools
import math
import statistics
from collections.abc import Iterator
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
from torchpwp.calibration.scan.calibrate import SMALLEST
from torchpwp.calibration.scan.conjugate_rays import diverges, moved_stage
from torchpwp.calibration.scan.hardening import shared_hardening
from torchpwp.calibration.scan.set_up import (
    HeldOutViews,
    SetUp,
    is_off_axis,
    is_reversed,
    without_cupping,
)
from torchpwp.calibration.scan.sinogram import Sinogram, bridged
from torchpwp.calibration.scan.survey import survey
from torchpwp.models.base import Likelihood
from torchpwp.operators.base import Identity
from torchpwp.operators.tomography.radon import Radon

# Enough to outvote one odd slice, and few enough to be quick.
_SLICES_FOR_THE_AXIS, _ROWS_FOR_THE_TILT, _SLICES_FOR_HARDENING = 4, 9, 5
_SLICES_CHECKED, _FEWEST_ROWS = 3, 12
_SAME_AXIS, _ANY_GEOMETRY_STATES = 0.05, 0.75  # Cells. Even a centred geometry means the second.
_HARMLESS_LEAN = 0.4  # Cells, in a parallel scan's outermost row or column. Set by hand.


def is_wanted(job: Job) -> bool:
    """Whether any of the job's set-up is to be found or checked."""
    options = job.options
    is_asked = isinstance(options, CtOptions) and "auto" in (options.center, options.hardening)
    return is_asked or _is_checked(job)


def _is_checked(job: Job) -> bool:
    """Whether the job is a calibrated scan that is large enough to show its set-up."""
    if not (job.options.transmission and job.method.calibrate):
        return False
    is_circular = not job.cone or job.cone._fan() is not None
    return is_circular and min(job.measurement.stack.sample_shape) >= SMALLEST


def measured(job: Job, found: list[Diagnostic]) -> dict[str, Any]:
    """Return what the counts show of the set-up, and add the notes on it to `found`."""
    options, is_checked = job.options, _is_checked(job)
    assert isinstance(options, CtOptions)
    notes, slices = list[Diagnostic](), _Slices(job)
    facts = _centred(job, slices, notes)
    if is_checked and slices.is_reversed(applied(job, facts)):
        notes, facts = [finding("direction-reversed")], {"reversed": True}
        facts |= _centred(applied(job, facts), slices, notes)
    found += notes
    if options.hardening == "auto":
        facts["hardening"] = round(_hardening(applied(job, facts)), 4)
    elif is_checked and options.hardening is None:
        facts |= slices.cupping(applied(job, facts))
    if "hardening" in facts:
        found.append(finding("hardening-found", hardening=facts["hardening"]))
    if "scatter" in facts:
        found.append(finding("scatter-found", scatter=facts["scatter"]))
    return facts


class _Slices:
    """The few slices of a scan, or rows of a cone, on which its set-up is checked."""

    def __init__(self, job: Job) -> None:
        if job.cone and (level := job.cone._fan()):
            rows = job.cone.detectors[0]
            middle, others = min(round(level[1]), rows - 1), [rows // 4, 3 * rows // 4]
        else:
            middle, others = job.middle, job.spread(_SLICES_CHECKED)
        self._indices = list(dict.fromkeys([middle, *others]))
        self._read = functools.cache(functools.partial(_likelihood, job))
        self._views: dict[int, HeldOutViews] = {}

    def _each(self, job: Job) -> Iterator[tuple[Likelihood, HeldOutViews, Any]]:
        """Yield each slice's counts, its views and its geometry, from the middle one on."""
        for index in self._indices:
            geometry = (job.cone._fan(index) or [None])[0] if job.cone else _geometry(job)
            if (likelihood := self._read(index)) is not None:
                if index not in self._views:
                    self._views[index] = HeldOutViews(_evened(likelihood, geometry))
                yield likelihood, self._views[index], geometry

    def are_off_axis(self, job: Job, *, stated: bool) -> bool:
        """Whether any slice puts the axis elsewhere, as the outer ones do if it leans."""
        return any(
            is_off_axis(views, geometry, find_axis(likelihood, geometry), stated=stated)
            for likelihood, views, geometry in self._each(job)
        )

    def is_reversed(self, job: Job) -> bool:
        """Whether the middle slice's angles have the wrong sign."""
        if getattr(_geometry(job), "_given", None):  # Vectors state each view's place outright.
            return False
        return any(is_reversed(*slice_[1:]) for slice_ in itertools.islice(self._each(job), 1))

    def cupping(self, job: Job) -> dict[str, float]:
        """Return the scatter or the hardening that most slices show, if the middle one does."""
        may_scatter, found = not job.options.background, list[SetUp]()
        for _, views, geometry in self._each(job):
            found.append(without_cupping(views, geometry, may_scatter=may_scatter))
            if not (found[0].hardening or found[0].scatter):
                return {}
        name = "hardening" if found and found[0].hardening else "scatter"
        values = [value for set_up in found if (value := getattr(set_up, name))]
        return {name: round(statistics.median_low(values), 4)} if values else {}


def _centred(job: Job, slices: _Slices, found: list[Diagnostic]) -> dict[str, Any]:
    """Return the axis if it was asked for, or if the views refute the one that was assumed."""
    options = job.options
    assert isinstance(options, CtOptions)
    if options.center == "auto":
        return _leaning_axis(job, found) or _axis(job, found)
    geometry, notes = _geometry(job), list[Diagnostic]()
    is_a_default = options.center is None and not geometry.detector_offset
    if not (_is_checked(job) and slices.are_off_axis(job, stated=not is_a_default)):
        return {}
    facts = _leaning_axis(job, notes) or _axis(job, notes)
    given, used = geometry._axis_column, _geometry(applied(job, facts))._axis_column
    has_moved = abs(used - given) > _SAME_AXIS
    if not (has_moved or any(note.code == "tilt-found" for note in notes)):
        return {}  # One odd slice was outvoted.
    found += notes
    is_far = options.geometry is not None and abs(used - given) > _ANY_GEOMETRY_STATES
    if is_far or (has_moved and not is_a_default):
        given, used = (round(options.unbinned(column), 2) for column in (given, used))
        found.append(finding("axis-replaced", given=given, column=used))
    return facts


def applied(job: Job, facts: dict[str, Any]) -> Job:
    """Return the job with the set-up that `measured` found."""
    if not isinstance(options := job.options, CtOptions):
        return job
    for name in facts.keys() & {"hardening", "scatter"}:
        job = replace(job, measurement=copy.copy(job.measurement))
        setattr(job.measurement, name, facts[name])
    geometry = _geometry(job)
    if "reversed" in facts:
        geometry = replace(geometry, angles=np.negative(geometry.angles))
    if "axis_offset" in facts:
        geometry = replace(geometry, axis_offset=facts["axis_offset"])
    elif "slope" in facts and job.cone:
        geometry = geometry._with_axis(facts["center"], facts["slope"])
    elif "center" in facts:
        geometry = centred(options, geometry, facts["center"])
        if "slope" in facts:
            geometry = axis.as_a_cone(geometry, job.leading[-1], facts["center"], facts["slope"])
    elif "reversed" not in facts:
        return job
    return replace(job, operators=[Radon(geometry)])  # The options of `ct` name no other operator.


def _geometry(job: Job) -> Any:
    return job.operators[0].scan_geometry()


def _likelihood(job: Job, index: int) -> Likelihood | None:
    """Return the counts of a slice or of a cone's row under their model, unless all are masked."""
    if job.is_blank(index) or (sample := job.measurement.sample(index)).is_masked:
        return None
    return sample.model(Identity()).likelihood_of(sample.counts)


def _evened(likelihood: Likelihood, geometry: Any, axis: float | None = None) -> Sinogram:
    """Return a slice's sinogram without its defects, under the geometry's axis or this one."""
    axis = geometry._axis_column if axis is None else axis
    return survey(Sinogram.of(likelihood, geometry.angles), axis).evened


def _axis_in(job: Job, index: int, geometry: Any) -> Axis:
    if (likelihood := _likelihood(job, index)) is None:
        return Axis(geometry._axis_column, math.inf)
    return find_axis(likelihood, geometry)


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
    if diverges(geometry) and job.options.transmission and (seen := _likelihood(job, index)):
        evened = _evened(seen, geometry, best.column)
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
    seen = [(one, scan) for index, scan in scans.items() if (one := _likelihood(job, index))]
    return shared_hardening([_evened(*pair) for pair in seen], [scan for _, scan in seen])
