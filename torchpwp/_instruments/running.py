"""Run `restore` or `ct`: what the slices share, and then each slice or tile."""

from __future__ import annotations

import contextlib
import math
import statistics
from dataclasses import replace
from pathlib import Path
from typing import Any

import torchpwp as pwp
from torchpwp._core.checks import check_number
from torchpwp._core.heap import without_holes
from torchpwp._core.ranks import Ranks, joined
from torchpwp._display.board import summary_writer
from torchpwp._instruments import report, tiles
from torchpwp._instruments.job import Job, Watch, find_center, open_job
from torchpwp._instruments.memory import MANY_PIXELS
from torchpwp._instruments.parts import Parts, PartsInMemory
from torchpwp._instruments.prior import named_prior, voxel_size
from torchpwp._instruments.scan import centred
from torchpwp._instruments.settings import Settings
from torchpwp._instruments.solving import Solver
from torchpwp._reconstruction.contest import pooled
from torchpwp._selection.curve import Lead

_SLICES_FOR_A_SHARED_MU = 5
_SLICES_FOR_A_PRIOR = 3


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
    with contextlib.ExitStack() as files:
        ranks = files.enter_context(joined())
        job = open_job(settings, files, max_memory)
        parts = Parts(output, settings, job.tiling)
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
    large = math.prod(job.measurement.stack.sample_shape) >= MANY_PIXELS
    with (
        without_holes() if large else contextlib.nullcontext(),
        watch(count * len(job.tiling or [None]), ranks.rank) as bar,
    ):
        solver = Solver(job, prior, bar, settings.mu)
        shared = settings.center == "auto" or settings.shared_mu or prior == "auto"
        if ranks.rank == 0 and shared and not parts.has("common"):
            parts.save("common", {}, _common(solver))
        ranks.wait()
        common = parts.load("common")[1] if parts.has("common") else {}
        if isinstance(job.operator, pwp.Radon) and "center" in common:
            job.operator = centred(job.settings, job.operator, common["center"])
            job.notes.append(f"the rotation axis was found at column {common['center']:g}")
            job.warnings += [common["doubt"]] if "doubt" in common else []
        job.notes += [common["note"]] if "note" in common else []
        solver = replace(solver, prior=common.get("prior", prior), mu=common.get("mu", settings.mu))
        (tiles.solve if job.tiling else _solve_slices)(solver, parts, ranks, logdir)
    ranks.wait()
    if ranks.rank > 0:
        return None
    name = solver.prior if isinstance(solver.prior, str) else str(settings.prior)
    return report.Finished(
        settings, job.measurement, job.operator, parts, job.notes, job.warnings, name
    )


def _solve_slices(
    solver: Solver, parts: Parts | PartsInMemory, ranks: Ranks, logdir: Path | None
) -> None:
    """A scan's middle slice comes first, and leads the others.

    They start from its μ and not from each other, so no result depends on the ranks or on a resume.
    """
    job, count = solver.job, len(solver.job.measurement.stack)
    middle, led = count // 2, count > 1 and job.settings.transmission and solver.mu is None

    def finish(solver: Solver, index: int) -> None:
        with summary_writer(logdir / f"slice{index}" if logdir and count > 1 else logdir) as writer:
            found = solver.solve(
                job.measurement.sample(index), index, writer, leads=led and index == middle
            )
        tensors, facts = report.part(found.selection, found.warnings, drawn=index == middle)
        parts.save(index, tensors, facts | {"lead": found.lead})

    if ranks.size == 1 and (finished := sum(map(parts.has, range(count)))):
        job.notes.append(f"resumed with {finished} of {count} slices finished")
    if led:
        if ranks.rank == 0 and not parts.has(middle):
            finish(solver, middle)
        ranks.wait()
        lead = parts.load(middle)[1].get("lead")
        solver = replace(solver, lead=lead and Lead(*lead))
    waiting = [i for i in range(ranks.rank, count, ranks.size) if not parts.has(i)]
    for place, index in enumerate(waiting):
        solver.bar.reach(count - (len(waiting) - place) * ranks.size)
        finish(solver, index)


def _common(solver: Solver) -> dict[str, Any]:
    """What all slices share."""
    job, settings = solver.job, solver.job.settings
    common: dict[str, Any] = {}
    if settings.center == "auto" and isinstance(job.operator, pwp.Radon):
        solver.bar.say("finding the rotation axis")
        common = find_center(job)
        job.operator = centred(settings, job.operator, common["center"])
    if solver.prior == "auto":
        solver.bar.say("choosing the prior")
        tasks = (solver.task(tiles.specimen(job, i), i) for i in job.spread(_SLICES_FOR_A_PRIOR))
        scores = pooled([(t.calibrated() if settings.calibrate else t).scores()[0] for t in tasks])
        solver = replace(solver, prior=scores.winner)
        common.update(prior=scores.winner, note=scores.note)
    if settings.shared_mu and settings.mu is None:
        found = (
            solver.solve(tiles.specimen(job, i), i).selection
            for i in job.spread(_SLICES_FOR_A_SHARED_MU)
        )
        mus = [(float(own.mu), not own.warnings) for own in found]
        trusted = [mu for mu, sound in mus if sound] or [mu for mu, _ in mus]
        common["mu"] = math.exp(statistics.median(map(math.log, trusted)))
    return common
