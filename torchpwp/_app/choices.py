"""What all slices share, chosen on a few: the axis, the network, the pooling, the prior and μ."""

from __future__ import annotations

import math
import statistics
from dataclasses import replace
from typing import Any

from torch import nn

from torchpwp._app import alignment, pooling
from torchpwp._app.inputs.measurement import Sample, training_set
from torchpwp._app.job import Job
from torchpwp._app.partition import Partition, Slices
from torchpwp._app.scheduler import Part, Progress, Scheduler
from torchpwp._app.slabs import Slabs
from torchpwp._app.tiles import Tiles
from torchpwp._app.tiling import Tiling
from torchpwp._backend.diagnostic import Diagnostic
from torchpwp.operators.base import LinearOperator
from torchpwp.reconstruction import comparison, scans, steps
from torchpwp.reconstruction.solving import check_search, serving
from torchpwp.training.checkpoints import pretrained
from torchpwp.training.train import adapted, check_adaptable

# Enough to outvote one odd slice, and few enough to be quick.
_SLICES_FOR_THE_PRIOR, _SLICES_FOR_MU = 3, 5
_COMPARED_WHOLE, _COMPARED_SHARE = 700**2, 7  # Pixels, and one in so many beyond that. By hand.
_MOST_TO_ADAPT_TO = 1 << 23  # Pixels: more than 200 steps can look at.


def partition_of(job: Job) -> Partition:
    """Return the partition that the job's geometry and its memory call for."""
    if job.cone:
        return Slabs(job)
    return Tiles(job, job.tiling) if job.tiling else Slices(job)


def with_shared_choices(job: Job, scheduler: Scheduler) -> Job:
    """Return the job with the choices that one rank makes for all slices."""
    chooses = job.method.compares or job.method.first._adapts or job.options.shared_mu
    if not (chooses or pooling.is_possible(job) or alignment.is_wanted(job)):
        return job  # Bad counts then leave no folder of pieces behind.
    scheduler.run({"shared": lambda: _choose(job, scheduler.progress)})
    chosen = scheduler.parts["shared"]
    job.diagnostics += chosen.diagnostics
    if chosen.tensors:
        network = pretrained("network").prior
        network.load_state_dict(chosen.tensors)
        job = job.with_network(network)
    return _applied(alignment.applied(job, chosen.facts), chosen.facts)


def _choose(job: Job, progress: Progress) -> Part:
    """Make each choice under the earlier ones. The tensors are an adapted network's weights."""
    facts, found, weights = dict[str, Any](), list[Diagnostic](), {}
    if alignment.is_wanted(job):
        progress.say("aligning the scan")
        facts |= alignment.measured(job, found)
        job = alignment.applied(job, facts)
    if job.method.first._adapts:
        network, note = _adapted_network(job, progress)
        weights = {name: tensor.cpu() for name, tensor in network.state_dict().items()}
        job = job.with_network(network)
        found.append(note)
    if pooling.is_possible(job):
        progress.say("trying to pool the slices")
        facts["pooling"] = pooling.cross_validated(job, found)
    if job.method.compares and not job.cone:  # A volume's is chosen with its μ.
        progress.say("choosing the prior")
        facts |= _best_prior(_applied(job, facts), found)
    is_one_volume = job.cone and len(job) == 1
    if job.options.shared_mu and job.options.mu is None and not (weights or is_one_volume):
        facts["mu"] = _median_mu(_applied(job, facts))
    return Part(weights, facts, found)


def _applied(job: Job, facts: dict[str, Any]) -> Job:
    """Return the job with the pooling, the prior and the μ that have been chosen so far."""
    if facts.get("pooling"):
        job = replace(job, pooling=pooling.Pooling(*facts["pooling"]))
    job = job.using(tuned=facts.get("tuned", False), strengths=tuple(facts.get("strengths", ())))
    return job.settled(facts.get("prior"), facts.get("mu"))


def _adapted_network(job: Job, progress: Progress) -> tuple[nn.Module, Diagnostic]:
    """Train the shipped network on slices from all over the stack."""
    check_search(job.method)
    check_adaptable(job.operators[0])
    partition, most = partition_of(job), job.options.adapt_steps
    by_operator: dict[LinearOperator, list[tuple[Sample, LinearOperator]]] = {}
    pixels = math.prod(job.measurement.stack.sample_shape)
    for index in job.spread(max(1, _MOST_TO_ADAPT_TO // pixels)):
        by_operator.setdefault(job.operator(index), []).append(partition.stand_in(index))
    sets = (
        training_set([sample for sample, _ in parts], parts[0][1], job.device)
        for parts in by_operator.values()
    )
    counts, models = zip(*sets, strict=True)

    def show(step: int, _: float) -> None:
        progress.train(step, most)

    return adapted(counts, models, most, calibrate=job.method.calibrate, callback=show)


def _best_prior(job: Job, found: list[Diagnostic]) -> dict[str, Any]:
    """Return the winning candidate and its strength, and add the notes on it to `found`."""
    check_search(job.method)
    verdicts = []
    for index in job.spread(_SLICES_FOR_THE_PRIOR):
        task = job.task(*_part_to_compare_on(job, index))
        with steps.without_gradients(task.likelihood.counts):
            task, skipped = serving(scans.calibrated(task))
            verdicts += comparison.compare_priors(task)
    verdict = comparison.pooled(verdicts)
    found += [*skipped, verdict.note]
    # Each slice of a stack searches for its own μ, since their contents may differ.
    is_shared = len(job) == 1 or job.method.candidates[verdict.winner].mu_choice != "search"
    shared = verdict.strength if is_shared else ()
    return {"prior": verdict.winner, "tuned": bool(verdict.strength), "strengths": shared}


def _part_to_compare_on(job: Job, index: int) -> tuple[Sample, LinearOperator]:
    """Return a slice, or of a large picture a mosaic, which ranks the priors as the whole does."""
    shape, operator = job.measurement.stack.sample_shape, job.operator(index)
    is_large = len(shape) == 2 and (pixels := math.prod(shape)) >= _COMPARED_WHOLE
    if is_large and not (job.tiling or job.pooling) and job.measurement.grid.shape == shape:
        whole = Tiling.of([operator], shape, pixels)
        if whole and whole.is_uniform:
            tiles = Tiles(job, replace(whole, most_pixels=pixels // _COMPARED_SHARE))
            # The one with the most contrast, since a few sources may be all that there is.
            return max(tiles.mosaics(index), key=lambda part: float(part[0].counts.var()))[:2]
    return partition_of(job).stand_in(index)


def _median_mu(job: Job) -> float:
    """Return the median μ of a few slices, without those that drew a warning if any drew none."""
    job = replace(job.using(errors=False), pooling=None)
    partition, mus, trusted = partition_of(job), [], []
    for index in job.spread(_SLICES_FOR_MU):
        selection = job.solve(*partition.stand_in(index))[0]
        mus.append(math.log(selection.mu))
        if not selection.warnings:
            trusted.append(mus[-1])
    return math.exp(statistics.median(trusted or mus))
