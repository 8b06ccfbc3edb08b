"""Run `restore` or `ct`, one slice at a time."""

from __future__ import annotations

import contextlib
import statistics
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from torch import Tensor

import torchpwp as pwp
from torchpwp._core.checks import check_number
from torchpwp._core.ranks import Ranks, joined
from torchpwp._display.board import summary_writer
from torchpwp._instruments import report
from torchpwp._instruments.axis import Axis, find_axis
from torchpwp._instruments.measurement import Measurement, Sample
from torchpwp._instruments.memory import check_memory
from torchpwp._instruments.parts import Parts, PartsInMemory
from torchpwp._instruments.prior import named_prior, voxel_size
from torchpwp._instruments.psf import blurred
from torchpwp._instruments.scan import centred, scanned
from torchpwp._instruments.settings import Settings
from torchpwp._io.arrays import check_writable_type
from torchpwp._io.atomic import check_outputs
from torchpwp._reconstruction.contest import pooled
from torchpwp._reconstruction.task import Task
from torchpwp._selection.select import Options
from torchpwp._solver.convergence import DEFAULT_TOLERANCE
from torchpwp._solver.splitting import Scheme

_SLICES_FOR_A_SHARED_MU = 5
_SLICES_FOR_A_PRIOR = 3


class Watcher(Protocol):
    """Is told how a job is going."""

    def advance(self, count: int) -> None: ...
    def say(self, status: str) -> None: ...
    def show(self, trial: pwp.Trial) -> None: ...


Watch = Callable[[int, int], contextlib.AbstractContextManager[Watcher]]  # Of (slices, rank).


@dataclass
class Job:
    settings: Settings
    measurement: Measurement
    operator: pwp.LinearOperator
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    spacing: tuple[float, ...] | None = None
    by_channel: Sequence[pwp.LinearOperator] = ()  # In place of `operator`, if they differ.

    def sample(self, index: int) -> tuple[Sample, pwp.Emission | pwp.Transmission]:
        sample, operator = self.measurement.sample(index), self.operator
        if self.by_channel:
            operator = self.by_channel[self.measurement.stack.channel(index)]
        return sample, sample.model(operator)


def open_job(
    settings: Settings, files: contextlib.ExitStack, limit: float | None, *, whole: bool = False
) -> Job:
    """Read headers and calibration, but no counts unless the gain is to come from them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        source = settings.counts.open(files)
        notes = list(source.notes)
        operators: list[pwp.LinearOperator]
        if settings.tomography:
            stack, *operators = scanned(settings, source, notes)
        else:
            stack, operators = blurred(settings, source, files, notes)
        learned = settings.prior not in (None, "tv", "weighted-tv")
        check_memory(stack, operators[0], limit, learned=learned, held=whole * len(stack))
        measurement = Measurement(settings, stack, files, notes)
    cautions = list(dict.fromkeys(str(w.message) for w in caught)) + measurement.warnings
    return Job(
        settings, measurement, operators[0], notes, cautions, None, operators * (len(operators) > 1)
    )


def find_center(job: Job) -> dict[str, Any]:
    """From the middle slice, and from others too if that is unsure."""
    assert isinstance(job.operator, pwp.Radon)
    found: list[Axis] = []
    for index in dict.fromkeys([len(job.measurement.stack) // 2, *_spread(job, 4)]):
        sample = job.measurement.sample(index)
        likelihood = sample.model(job.operator).likelihood_of(sample.counts)
        found.append(find_axis(likelihood, job.operator.geometry))
        if found[-1].is_sure:
            break
    axis = min(found, key=lambda own: own.error)
    facts: dict[str, Any] = {"center": round(axis.column, 2)}
    if not axis.is_sure:
        facts["doubt"] = (
            f"the rotation axis is unsure: column {axis.column:.1f} may be off by "
            f"{min(2 * axis.error, job.operator.geometry.detectors):.2g} or more; try --center "
            "with columns near it, and keep the sharpest slice"
        )
    return facts


def run(
    settings: Settings,
    *,
    output: Path,
    force: bool,
    logdir: Path | None,
    max_memory: float | None,
    watch: Watch,
) -> dict[str, Any] | None:
    """Write the outputs. The first rank returns the report."""
    check_writable_type(output)
    check_outputs(report.paths(output), settings.inputs(), force=force)
    with contextlib.ExitStack() as files:
        parts, ranks = Parts(output, settings), files.enter_context(joined())
        job = open_job(settings, files, max_memory)
        if (finished := solve(job, parts, ranks, logdir, watch)) is None:
            return None
        finished.save(output, force=force)
        parts.discard()
        return finished.facts


def solve(
    job: Job, parts: Parts | PartsInMemory, ranks: Ranks, logdir: Path | None, watch: Watch
) -> report.Finished | None:
    """Only the first rank returns the result."""
    settings, count = job.settings, len(job.measurement.stack)
    if settings.mu is not None:
        check_number(settings.mu, "--mu")
    prior = named_prior(settings.prior)
    job.spacing = voxel_size(settings, job.measurement.stack, job.notes)
    with watch(count, ranks.rank) as bar:
        if (
            ranks.rank == 0
            and (settings.center == "auto" or settings.shared_mu or prior == "auto")
            and not parts.has("common")
        ):
            parts.save("common", {}, _common(job, prior, bar))
        ranks.wait()
        common = parts.load("common")[1] if parts.has("common") else {}
        if isinstance(job.operator, pwp.Radon) and "center" in common:
            job.operator = centred(job.settings, job.operator, common["center"])
            job.notes.append(f"the rotation axis was found at column {common['center']:g}")
            job.warnings += [common["doubt"]] if "doubt" in common else []
        if "prior" in common:
            prior = common["prior"]
            job.notes.append(common["note"])
        waiting = [i for i in range(ranks.rank, count, ranks.size) if not parts.has(i)]
        if ranks.size == 1 and len(waiting) < count:
            job.notes.append(f"resumed with {count - len(waiting)} of {count} slices finished")
        bar.advance(count - len(waiting) * ranks.size)
        for index in waiting:
            folder = logdir / f"slice{index}" if logdir and count > 1 else logdir
            with summary_writer(folder) as writer:
                selection, cautions = _select(
                    job, prior, index, common.get("mu", settings.mu), bar, writer
                )
            parts.save(index, *report.part(selection, cautions, drawn=index == count // 2))
            bar.advance(ranks.size)
    ranks.wait()
    if ranks.rank > 0:
        return None
    name = prior if isinstance(prior, str) else str(settings.prior)
    return report.Finished(
        settings, job.measurement, job.operator, parts, job.notes, job.warnings, name
    )


def _task(job: Job, counts: Tensor, model: pwp.Emission | pwp.Transmission) -> Task:
    settings = job.settings
    grid = None if settings.mu is None else [settings.mu]
    method = "auto" if grid else settings.method
    options = Options.checked(
        settings.criterion, method, grid, DEFAULT_TOLERANCE, settings.max_iterations
    )
    task = Task.of(counts, model, options, Scheme())
    return replace(task, spacing=job.spacing, debias=settings.debias)


def _select(
    job: Job, prior: pwp.Prior | str, index: int, mu: float | None, bar: Watcher, writer: Any = None
) -> tuple[pwp.Selection, list[str]]:
    (sample, model), settings = job.sample(index), job.settings
    if prior == "network" and settings.prior == "auto":  # These were meant for its rivals.
        settings = replace(settings, criterion="whiteness", method="auto")
    selection = pwp.reconstruct(
        sample.counts,
        model,
        _task(job, sample.counts, model).resolved(prior),
        mu=mu,
        criterion=settings.criterion,
        method=settings.method,
        max_iterations=settings.max_iterations,
        callback=bar.show,
        writer=writer,
        debias=settings.debias,
        calibrate=settings.calibrate,
    )
    # The camera knows best that it clipped, and has said so.
    said = any("--read-noise" in warning for warning in sample.warnings)
    return selection, sample.warnings + [
        w for w in selection.warnings if not (said and "read noise" in w)
    ]


def _spread(job: Job, count: int) -> list[int]:
    """So many slices, evenly through the stack."""
    places = (np.arange(count) + 0.5) * len(job.measurement.stack) / count
    return np.unique(places.astype(int)).tolist()


def _common(job: Job, prior: pwp.Prior | str, bar: Watcher) -> dict[str, Any]:
    """What all slices share."""
    common: dict[str, Any] = {}
    if job.settings.center == "auto" and isinstance(job.operator, pwp.Radon):
        bar.say("finding the rotation axis")
        common = find_center(job)
        job.operator = centred(job.settings, job.operator, common["center"])
    if prior == "auto":
        bar.say("choosing the prior")
        samples = (job.sample(i) for i in _spread(job, _SLICES_FOR_A_PRIOR))
        tasks = (_task(job, own.counts, model) for own, model in samples)
        scores = pooled(
            [(t.calibrated() if job.settings.calibrate else t).scores()[0] for t in tasks]
        )
        prior = scores.winner
        common.update(prior=prior, note=scores.note)
    if job.settings.shared_mu and job.settings.mu is None:
        found = [
            _select(job, prior, i, None, bar)[0] for i in _spread(job, _SLICES_FOR_A_SHARED_MU)
        ]
        trusted = [selection for selection in found if not selection.warnings] or found
        common["mu"] = float(np.exp(statistics.median(float(s.mu.log()) for s in trusted)))
    return common
