"""Serve the searches of many samples with batched, warm-started solves in bounded memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchpwp._backend.batches import concatenate, map_tensors, take
from torchpwp.criteria import fit
from torchpwp.selection import descent
from torchpwp.selection.curve import Curve, Fitted, Scorer, Search, Trial
from torchpwp.solvers.convergence import Outcome
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.reconstructor import Reconstructor
from torchpwp.solvers.state import State, initial_state, tensors_of

Observer = Callable[[Trial, Outcome], None]

_PIXELS_AT_ONCE = {"cpu": 1 << 19}  # Set by hand, as is the next. They bound memory.
_PIXELS_AT_ONCE_ELSEWHERE = 1 << 24


@dataclass
class Track:
    """One sample's search, and the solutions that it keeps for warm starts."""

    sample: int
    curve: Curve
    kept: dict[float, Kept] = field(default_factory=dict)
    first: State | None = None  # To start from, until a solution is kept.


class _Request(NamedTuple):
    """One solve that a search has asked for."""

    track: Track
    position: float
    known: dict[float, Kept]  # As it was when asked, so that batching cannot change a start.


@dataclass(frozen=True)
class Runner:
    """Solves and scores what the searches of one problem ask for, in batches."""

    solver: Reconstructor
    problem: Problem
    scorer: Scorer
    tol: float
    max_iterations: int
    observers: Sequence[Observer] = ()
    takes_slopes: bool = False

    @property
    def pixels(self) -> int:
        """The size of one sample's image or counts, whichever is larger."""
        tensors = (self.problem.start, self.problem.likelihood.counts)
        return max(tensor.shape[1:].numel() for tensor in tensors)

    @property
    def batch_size(self) -> int:
        """How many solves run at once."""
        device = self.problem.start.device.type
        pixels = self.pixels * self.channels
        return max(1, _PIXELS_AT_ONCE.get(device, _PIXELS_AT_ONCE_ELSEWHERE) // pixels)

    @property
    def channels(self) -> int:
        """How many rows of the batch the prior couples."""
        return self.problem.regularizer.channels

    def rows(self, sample: int) -> list[int]:
        """Return the rows of the batch that belong to this sample's search.

        One search serves all the channels that the prior couples, and is named by the first.
        """
        return list(range(sample, sample + self.channels))

    def groups(self, samples: Sequence[int] | None = None) -> Iterator[Sequence[int]]:
        """Yield the samples in groups that are searched together."""
        firsts = range(0, len(self.problem.start), self.channels) if samples is None else samples
        for start in range(0, len(firsts), self.batch_size):
            yield firsts[start : start + self.batch_size]

    def run(self, tracks: Sequence[Track], searches: Sequence[Search]) -> list[float]:
        """Advance every search in step, until each has chosen a position."""
        chosen: dict[int, float] = {}
        while len(chosen) < len(tracks):
            wanted = []
            for index, (track, search) in enumerate(zip(tracks, searches, strict=True)):
                if index not in chosen:
                    try:
                        wanted += [(track, position) for position in next(search)]
                    except StopIteration as stop:
                        chosen[index] = stop.value
            self.serve(wanted)
        return [chosen[index] for index in range(len(tracks))]

    def outcomes(self, tracks: Sequence[Track], positions: Sequence[float]) -> list[Kept]:
        """The solutions at these positions, solved again if they were not kept."""
        pairs = list(zip(tracks, positions, strict=True))
        missing = [_Request(t, p, t.kept) for t, p in pairs if p not in t.kept]
        if missing:
            _, outcome = self._solve(missing)
            for index, request in enumerate(missing):
                request.track.kept[request.position] = Kept.of(self._track_outcome(outcome, index))
        return [track.kept[position] for track, position in pairs]

    def serve(self, wanted: Sequence[tuple[Track, float]]) -> None:
        """Solve at each (track, position), and record the trials in the tracks' curves."""
        known = {id(track): dict(track.kept) for track, _ in wanted}
        requests = [_Request(track, position, known[id(track)]) for track, position in wanted]
        for start in range(0, len(requests), self.batch_size):
            batch = requests[start : start + self.batch_size]
            self._record(batch, *self._solve(batch))

    def _mu(self, batch: Sequence[_Request]) -> Tensor:
        values = [request.track.curve.mu(request.position) for request in batch]
        return self.problem.curvature.new_tensor(values).repeat_interleave(self.channels)

    def _samples(self, batch: Sequence[_Request]) -> list[int]:
        return [row for request in batch for row in self.rows(request.track.sample)]

    def _by_track(self, values: Tensor) -> list[float]:
        """Return the mean of `values` over each search's channels."""
        return (values.reshape(-1, self.channels).sum(1) / self.channels).tolist()

    def _solve(self, batch: Sequence[_Request]) -> tuple[Problem, Outcome]:
        """Solve a batch of requests, and return their problem and its outcome."""
        problem = take(self.problem, self._samples(batch))
        return problem, self.solver._converge(
            problem,
            self._mu(batch),
            lambda: concatenate([self._warm_start(request) for request in batch]),
            self.tol,
            self.max_iterations,
        )

    def _track_outcome(self, outcome: Outcome, index: int) -> Outcome:
        return take(outcome, self.rows(index * self.channels))

    def _warm_start(self, request: _Request) -> State:
        """Return a state interpolated between the solutions at the nearest values of μ."""
        known, position = request.known, request.position
        if not known and request.track.first is not None:
            return request.track.first
        if not known:
            return initial_state(take(self.problem, self._samples([request])), self._mu([request]))
        below = max((p for p in known if p <= position), default=min(known))
        above = min((p for p in known if p >= position), default=max(known))
        if below == above:
            return known[below].state()
        share = (position - below) / (above - below)
        ends = known[below].state(), known[above].state()
        return map_tensors(lambda a, b: a.lerp(b, share), *ends)

    def _record(self, batch: Sequence[_Request], problem: Problem, outcome: Outcome) -> None:
        """Score a batch of solutions, add them to their curves, and tell the observers."""
        samples = self._samples(batch)
        rate = problem.rate(outcome.image)
        fitted = Fitted(problem, rate, samples, self._mu(batch), outcome.state)
        scores = self._by_track(self.scorer(fitted))
        slopes = None
        if self.takes_slopes:
            slopes = self._by_track(descent.slopes(self.solver, self.scorer, fitted))
        dispersions = self._by_track(fit.dispersion(problem.likelihood, rate))
        residual = fit.residual(problem.likelihood, rate)
        correlations = self._by_track(fit.neighbour_correlation(residual))
        for index, (track, position, _) in enumerate(batch):
            mu, solved = track.curve.mu(position), self._track_outcome(outcome, index)
            if not math.isfinite(scores[index]):
                raise ValueError(f"the criterion returned {scores[index]} at mu = {mu:.3g}")
            trial = track.curve.trials[position] = Trial(
                sample=track.sample,
                mu=mu,
                score=scores[index],
                slope=None if slopes is None else slopes[index],
                converged=bool(solved.converged[0]),
                iterations=int(solved.iterations[0]),
                dispersion=dispersions[index],
                correlation=correlations[index],
            )
            self._keep(track, position, solved)
            for observer in self.observers:
                observer(trial, solved)

    def _keep(self, track: Track, position: float, outcome: Outcome) -> None:
        """Store a solution for warm starts, and drop the farthest if too many are held."""
        track.kept[position] = Kept.of(outcome)
        if len(track.kept) > most_kept(self.pixels):
            best = min((p for p in track.kept if p in track.curve.trials), key=track.curve.score)
            others = (p for p in track.kept if p not in (best, position))
            del track.kept[max(others, key=lambda p: abs(p - best))]


# Set by hand, to bound memory.
_PIXELS_KEPT, _MOST_KEPT = 1 << 21, 16  # For each sample.
_PACKED_FROM = 1 << 19  # Pixels.


class Kept(NamedTuple):
    """A solution that is stored for warm starts. A large one's multipliers take 16 bits each."""

    image: Tensor
    tensors: tuple[Tensor, ...]
    units: tuple[Tensor, ...] = ()  # Of multipliers that are packed into 16 bits.

    @staticmethod
    def of(outcome: Outcome) -> Kept:
        if outcome.image.numel() < _PACKED_FROM:
            return Kept(outcome.image, tensors_of(outcome.state))
        multipliers = tensors_of(outcome.state)[1:]
        units = tuple(torch.maximum(t.max(), -t.min()) / 32000 + 1e-30 for t in multipliers)
        packed = ((t / unit).round_().short() for t, unit in zip(multipliers, units, strict=True))
        return Kept(outcome.image, tuple(packed), units)

    def state(self) -> State:
        """Return the state to start from."""
        if not self.units:
            return State(*self.tensors)
        pairs = zip(self.tensors, self.units, strict=True)
        return State(self.image, *(packed.to(unit.dtype).mul_(unit) for packed, unit in pairs))


def most_kept(pixels: int) -> int:
    """Return how many solutions of this size a search may store."""
    return min(max(2, _PIXELS_KEPT // pixels), _MOST_KEPT)
