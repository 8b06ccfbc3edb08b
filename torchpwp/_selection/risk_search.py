"""Minimize the estimated error, starting from the whitest μ and staying within reach of it."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpwp._core.batches import sample_mean, take
from torchpwp._criteria import risk
from torchpwp._selection import minimum
from torchpwp._selection.curve import Curve, Fitted, Search
from torchpwp._selection.runner import Observer, Runner, Track
from torchpwp._solver.convergence import converge

_PROBES = 2
_REACH = (-1.0, 4.0)  # Octaves from the anchor. Whiteness errs on the smooth side.
_PROBE_SLACK = 3  # The estimate's own noise dwarfs this looser tolerance.


def refine(
    runner: Runner,
    anchored: Sequence[Track],
    anchors: Sequence[float],
    observers: Sequence[Observer],
) -> tuple[list[Track], list[float]]:
    """New tracks, scored by risk, which inherit the solutions of the whiteness search."""
    weights = {}
    for track, outcome in zip(anchored, runner.outcomes(anchored, anchors), strict=True):
        own = take(runner.problem, [track.sample])
        weights[track.sample] = own.likelihood.sensitivity(own.rate(outcome.image))

    def score(fitted: Fitted) -> Tensor:
        return _estimate(runner, fitted, torch.cat([weights[sample] for sample in fitted.samples]))

    tracks = [Track(t.sample, Curve(t.curve.origin, t.curve.exact), t.kept) for t in anchored]
    searches = [_search(track.curve, anchor) for track, anchor in zip(tracks, anchors, strict=True)]
    scoring = dataclasses.replace(runner, scorer=score, observers=observers, differentiate=False)
    return tracks, scoring.run(tracks, searches)


def _estimate(runner: Runner, fitted: Fitted, weights: Tensor) -> Tensor:
    """Every μ sees the same probes, so the noise in the estimate is smooth in μ."""
    problem, counts = fitted.problem, fitted.problem.likelihood.counts
    total = sample_mean(risk.to_image(problem, weights, fitted.rate - counts) ** 2)
    for seed in range(_PROBES):
        taken = risk.probe(counts, seed)
        splitting = runner.layer._split(risk.thinned(problem, taken), fitted.mu)
        image = converge(
            splitting, fitted.state, _PROBE_SLACK * runner.tol, runner.max_iterations
        ).image
        change = problem.rate(image) - fitted.rate
        total = total + 2 * risk.covariance(problem, weights, change, taken) / _PROBES
    return total


def _search(curve: Curve, anchor: float) -> Search:
    shape = minimum.AnyShape()
    if curve.exact:
        return (yield from minimum.sweep_given(curve, shape))
    yield [anchor]
    yield [anchor + 1]
    while (best := shape.minimum(curve)) is None:
        positions = curve.positions()
        best = min(positions, key=curve.score)
        beyond = best + (1 if best == positions[-1] else -1)
        if not _REACH[0] - 1e-9 <= beyond - anchor <= _REACH[1] + 1e-9:
            curve.warnings.append(
                f"the estimated risk still falls at mu = {curve.mu(best):.3g}, "
                f"{2 ** (best - anchor):.2g} times the whitest mu, beyond which it is not trusted"
            )
            return best
        yield [beyond]
    positions = curve.positions()
    index = positions.index(best)
    vertex = round(8 * minimum.parabola_vertex(curve, *positions[index - 1 : index + 2])) / 8
    if abs(vertex - best) < 1 / 16:
        return best
    yield [vertex]
    return vertex
