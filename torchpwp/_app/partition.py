"""Choose on a part, solve the pieces, and join them: the one way through a job's slices."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from torchpwp._app.inputs.measurement import Sample
from torchpwp._app.job import Job
from torchpwp._app.memory import estimate, slices_at_once
from torchpwp._app.pooling import Pools
from torchpwp._app.scheduler import Part, Parts, Scheduler
from torchpwp._backend.diagnostic import Diagnostic, finding, once_each
from torchpwp.calibration.scan.survey import Calibration
from torchpwp.operators.base import LinearOperator
from torchpwp.reconstruction.scans import as_reference, calibrations
from torchpwp.reconstruction.steps import without_gradients
from torchpwp.reconstruction.task import ReferenceSlice

Pieces = Callable[[int], Part]  # Loads a finished piece of one slice by its number.
_BLANK = Part({}, {}, ())


class Partition:
    """How each slice of a job, or each volume of a cone, is cut into pieces and joined again."""

    noun: str  # What the pieces are called.
    count = 1  # Of pieces in each slice.
    in_a_row = 1  # So many neighbouring pieces go to one rank.

    def __init__(self, job: Job) -> None:
        self.job, self.notes = job, list[Diagnostic]()

    def stand_in(self, index: int) -> tuple[Sample, LinearOperator]:
        """Return a part that fits in memory and stands for this slice, with its operator."""
        raise NotImplementedError

    def leader(self, index: int) -> int | None:
        """Return the slice whose choice this one's pieces follow, or None if they need none."""
        return index

    def choose(self, index: int) -> Part:
        """Make a leader's choice, such as its μ."""
        raise NotImplementedError

    def solve(self, index: int, number: int, chosen: Part | None) -> Part:
        """Cut one piece from a slice and solve it, under its leader's choice."""
        raise NotImplementedError

    def join(self, name: str, pieces: Pieces) -> Iterator[Tensor]:
        """Yield a slice's "image" or "error" from its pieces, whole or plane by plane."""
        yield pieces(0).tensors[name]

    def shown(self, pieces: Pieces) -> dict[str, Tensor]:
        """Return the counts, the image, the residual and any error that the figure shows."""
        return pieces(self.count // 2).tensors


def solve_pieces(partition: Partition, scheduler: Scheduler) -> None:
    """Make the choices, and then solve the pieces. Both are shared by the ranks, and resume."""
    job, slices = partition.job, range(len(partition.job))

    def choose(index: int) -> Part:
        return _BLANK if job.is_blank(index) else partition.choose(index)

    def solve(index: int, number: int) -> Part:
        if job.is_blank(index):
            return _BLANK
        leader = partition.leader(index)
        chosen = None if leader is None else scheduler.parts[f"{leader}-mu"]
        return partition.solve(index, number, chosen)

    leaders = [index for index in slices if partition.leader(index) == index]
    places = itertools.product(slices, range(partition.count))
    pieces = {f"{i}-{n}": functools.partial(solve, i, n) for i, n in places}
    job.diagnostics += partition.notes + scheduler.resumed(pieces, partition.noun)
    scheduler.run({f"{i}-mu": functools.partial(choose, i) for i in leaders})
    scheduler.run(pieces, counted=True, in_a_row=partition.in_a_row)


def pieces_of(parts: Parts, index: int) -> Pieces:
    """Return the function that loads this slice's finished pieces."""
    return lambda number: parts[f"{index}-{number}"]


def summary(partition: Partition, parts: Parts, index: int) -> Part:
    """Return the facts and the diagnostics of a finished slice, without its arrays."""
    pieces = [pieces_of(parts, index)(n)._replace(tensors={}) for n in range(partition.count)]
    if not (solved := [piece.facts for piece in pieces if piece.facts]):
        unsolved: dict[str, Any] = {"mu": None, "mus": [], "scores": [], "converged": True}
        return Part({}, unsolved, [finding("slice-masked")])
    facts = solved[0] | {"converged": all(piece["converged"] for piece in solved)}
    if partition.leader(index) == index:
        pieces.insert(0, chosen := parts[f"{index}-mu"])
        facts |= {
            k: v for k, v in chosen.facts.items() if k in ("mus", "scores", "criterion", "prior")
        }
    found = once_each(found for piece in pieces for found in piece.diagnostics)
    if any(note.code == "gain-from-views" for note in partition.job.diagnostics):
        found = [d for d in found if d.code != "noise-level"]  # It would only advise another guess.
    return Part({}, facts, found)


class Slices(Partition):
    """Each slice is solved whole. In a calibrated scan, the others start from the middle one."""

    noun = "slices"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._pools, self._middle = Pools(job), job.middle
        self._calibrated: dict[int, tuple[Sample, Calibration | None]] = {}
        self._has_reference = job.options.transmission and job.method.calibrate
        if self._has_reference:
            stack, shape = job.measurement.stack, job.measurement.grid.shape
            one = estimate(job.options, job.method, stack, job.operator(0), shape)
            self.in_a_row = slices_at_once(one, job.limit)

    def stand_in(self, index: int) -> tuple[Sample, LinearOperator]:
        return self._pools.sample(index), self.job.operator(index)

    def leader(self, index: int) -> int | None:
        return self._middle if self._has_reference else None

    def choose(self, index: int) -> Part:
        return self.solve(index, 0, None)

    def solve(self, index: int, number: int, chosen: Part | None) -> Part:
        job = self.job
        if chosen and index == self._middle:
            return chosen
        if chosen and chosen.facts["reference"]:
            job = job.using(reference=ReferenceSlice(*chosen.facts["reference"]))
        sample, calibration = self._read(index)
        with job.logging(index) as logged:
            selection, choice = logged.solve(sample, job.operator(index), calibration)
        tensors, facts, found = Part.of(selection, drawn=index == self._middle)
        tensors["image"] = self._pools.debiased(tensors["image"], index)
        facts["reference"] = as_reference(selection, choice)
        return Part(tensors, facts, job.with_the_cameras(sample, index, found))

    def _read(self, index: int) -> tuple[Sample, Calibration | None]:
        """Read a slice. Scans are calibrated in fixed groups, so a resume gives the same bits."""
        if self.in_a_row == 1 or index == self._middle:
            return self._pools.sample(index), None
        if index not in self._calibrated:
            row = range(len(self.job))[index - index % self.in_a_row :][: self.in_a_row]
            wanted = [i for i in row if i != self._middle and not self.job.is_blank(i)]
            samples = {i: self._pools.sample(i) for i in wanted}
            tasks = [self.job.task(sample, self.job.operator(i)) for i, sample in samples.items()]
            with without_gradients(tasks[0].likelihood.counts):
                pairs = zip(samples.values(), calibrations(tasks), strict=True)
            self._calibrated = dict(zip(samples, pairs, strict=True))
        return self._calibrated.pop(index)
