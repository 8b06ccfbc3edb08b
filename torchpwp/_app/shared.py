"""What all slices share, chosen on a few of them: the rotation axis, the prior, and μ."""

from __future__ import annotations

import math
import statistics
from dataclasses import replace
from typing import Any

from torchpwp._app import alignment, slabs
from torchpwp._app.adapting import adapted_to
from torchpwp._app.job import Job
from torchpwp._app.pooling import Way
from torchpwp._app.scheduler import Part, Progress, Scheduler
from torchpwp._app.tiles import as_much_as_fits, enough_to_judge
from torchpwp._app.together import Pools, best_way, may_pool
from torchpwp._backend.diagnostic import Diagnostic
from torchpwp.reconstruction import comparison, scans, steps
from torchpwp.reconstruction.solving import check_search, serving
from torchpwp.training.checkpoints import pretrained

# Enough to outvote one odd slice, and few enough to be quick.
_SLICES_FOR_THE_PRIOR, _SLICES_FOR_MU = 3, 5


def with_shared_choices(job: Job, scheduler: Scheduler) -> Job:
    chooses = (
        job.method.compares or job.method.first._adapts or job.options.shared_mu or may_pool(job)
    )
    if not (chooses or alignment.is_wanted(job)):
        return job  # Bad counts then leave no folder of pieces behind.
    chosen = scheduler.once("shared", lambda: shared_choices(job, scheduler.progress))
    job.diagnostics += chosen.diagnostics
    if chosen.tensors:
        network = pretrained("network").prior
        network.load_state_dict(chosen.tensors)
        job = job.under(network.to(job.device))
    return applied(job, chosen.facts)


def shared_choices(job: Job, progress: Progress) -> Part:
    options, facts, found = job.options, dict[str, Any](), list[Diagnostic]()
    if alignment.is_wanted(job):
        progress.say("aligning the scan")
        facts |= alignment.measured(job, found)
        job = alignment.applied(job, facts)
    aligned, facts, weights = facts, {}, {}
    if job.method.first._adapts:  # First, since it may do without the neighbours.
        network, note = adapted_to(job, progress)
        weights = {name: tensor.cpu() for name, tensor in network.state_dict().items()}
        job = job.under(network.to(job.device))
        found.append(note)
    if may_pool(job):
        progress.say("trying the slices together")
        facts["pooling"], notes = best_way(applied(job, facts))
        found += notes
    if job.method.compares and not job.cone:  # A volume's is chosen with its μ.
        progress.say("choosing the prior")
        verdict, skipped = _verdict(applied(job, facts))
        facts["prior"] = verdict.winner
        found += [*skipped, verdict.note]
    if (
        options.shared_mu
        and options.mu is None
        and not weights
        and not (job.cone and len(job) == 1)
    ):
        facts["mu"] = _median_mu(applied(job, facts))
    return Part(weights, aligned | facts, found)


def applied(job: Job, facts: dict[str, Any]) -> Job:
    job = alignment.applied(job, facts)
    if facts.get("pooling"):
        job = replace(job, pooling=Way(*facts["pooling"]))
    return job.settled(facts.get("prior"), facts.get("mu"))


def _verdict(job: Job) -> tuple[comparison.Verdict, list[Diagnostic]]:
    check_search(job.method)
    verdicts = []
    for index in job.spread(_SLICES_FOR_THE_PRIOR):
        sample = Pools(job).sample(index) if job.pooling else enough_to_judge(job, index)
        task = job.task(sample, index)
        with steps.without_gradients(task.likelihood.counts):
            task, skipped = serving(scans.calibrated(task))
            verdicts += comparison.compare_priors(task)
    return comparison.pooled(verdicts), skipped


def _median_mu(job: Job) -> float:
    job = job.using(errors=False)
    found = (
        slabs.selection_of(job, i, slabs.thin_slab(job, i))
        if job.cone
        else job.solve(as_much_as_fits(job, i), i)[0]
        for i in job.spread(_SLICES_FOR_MU)
    )
    mus = [(float(selection.mu), not selection.warnings) for selection in found]
    trusted = [mu for mu, sound in mus if sound] or [mu for mu, _ in mus]
    return math.exp(statistics.median(map(math.log, trusted)))
