"""Minimize the estimated error, starting from the whitest μ and staying within reach of it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchpwp._backend.batches import sample_mean, take
from torchpwp._backend.diagnostic import finding
from torchpwp.criteria import risk
from torchpwp.selection import minimum
from torchpwp.selection.curve import Curve, Fitted, Search
from torchpwp.selection.runner import Observer, Runner, Track

# Tuned on the development half of experiments.regret.
_PROBES = 3
_PIXELS_FOR_ONE_PROBE = 1 << 14
_STEP = 0.5  # Octaves, as are the next two.
_REACH = (-2.0, 4.0)  # From the anchor.
_USUAL_OFFSET = 0.25  # Whiteness errs on the smooth side.
# With this many degrees of freedom in the fit, the estimate and the anchor are trusted equally.
_EVEN_ODDS = 400
_PROBE_SLACK = 3  # The estimate's own noise dwarfs this looser tolerance.


def refine(
    runner: Runner,
    anchored: Sequence[Track],
    anchors: Sequence[float],
    observers: Sequence[Observer],
    probes: int = _PROBES,
    noise_factors: Mapping[int, float] | None = None,
) -> tuple[list[Track], list[float]]:
    """Search for the least risk from the `anchors`, and return the new tracks and their choices."""
    estimator = _Estimator(runner, probes, noise_factors or {})
    for track, outcome in zip(anchored, runner.outcomes(anchored, anchors), strict=True):
        for row, image in zip(runner.rows(track.sample), outcome.image.split(1), strict=True):
            one = take(runner.problem, [row])
            estimator.weights[row] = one.likelihood.sensitivity(one.rate(image))
    tracks = [Track(t.sample, Curve(t.curve.origin, t.curve.exact), t.kept) for t in anchored]
    searches = [_search(t, anchor, estimator) for t, anchor in zip(tracks, anchors, strict=True)]
    scoring = dataclasses.replace(runner, scorer=estimator, observers=observers, takes_slopes=False)
    return tracks, scoring.run(tracks, searches)


def correct_denoising(
    runner: Runner,
    tracks: Sequence[Track],
    whitest: Sequence[float],
    noise_factors: Mapping[int, float | None],
) -> list[float]:
    """Refine the whitest μ by the risk estimate, for the samples whose noise is known.

    With no blur, the whitest μ can be far from the best.
    """
    known = {row: factor for row, factor in noise_factors.items() if factor}
    chosen = {track.sample: position for track, position in zip(tracks, whitest, strict=True)}
    moving = [
        track
        for track in tracks
        if set(runner.rows(track.sample)) <= set(known) and not track.curve.flat
    ]
    if moving:
        probes = 1 if runner.pixels >= _PIXELS_FOR_ONE_PROBE else _PROBES
        anchors = [chosen[track.sample] for track in moving]
        _, positions = refine(runner, moving, anchors, (), probes, known)
        pairs = list(zip(moving, positions, strict=True))
        runner.serve([(track, at) for track, at in pairs if at not in track.curve.trials])
        for (track, position), anchor in zip(pairs, anchors, strict=True):
            chosen[track.sample] = position
            track.curve.withdraw_warnings()
            track.curve.diagnostics.append(finding("mu-by-risk", ratio=2 ** (position - anchor)))
    return list(chosen.values())


@dataclasses.dataclass
class _Estimator:
    """Scores solutions by their estimated squared error.

    Every μ sees the same probes, so the noise in the estimate is smooth in μ.
    """

    runner: Runner
    probes: int
    noise_factors: Mapping[int, float]  # The variance over Poisson's, where it is not 1.
    weights: dict[int, Tensor] = dataclasses.field(default_factory=dict)
    freedom: dict[int, float] = dataclasses.field(default_factory=dict)  # At the first μ tried.

    def __call__(self, fitted: Fitted) -> Tensor:
        runner, problem, counts = self.runner, fitted.problem, fitted.problem.likelihood.counts
        weights = torch.cat([self.weights[sample] for sample in fitted.samples])
        # Fewer photons are noisier, and would pass the prior more easily at the same μ.
        mu = fitted.mu * (1 - risk.THINNING) ** 0.5
        covariance = torch.zeros_like(mu)
        for seed in range(self.probes):
            taken = risk.probe(counts, seed)
            thinned, limits = (
                risk.thinned(problem, taken),
                (_PROBE_SLACK * runner.tol, runner.max_iterations),
            )
            outcome = runner.solver._converge(thinned, mu, lambda: fitted.state, *limits)
            change = problem.rate(outcome.image) - fitted.rate
            covariance += risk.covariance(problem, weights, change, taken) / self.probes
        if fitted.samples[0] not in self.freedom:
            most = risk.covariance(problem, weights, -taken / (1 - risk.THINNING), taken)
            shares = (covariance / most).nan_to_num(0).clamp(0, 1) * counts[0].numel()
            self.freedom.update(zip(fitted.samples, shares.tolist(), strict=True))
        misfit = sample_mean(risk.to_image(problem, weights, fitted.rate - counts) ** 2)
        factors = mu.new_tensor([self.noise_factors.get(sample, 1.0) for sample in fitted.samples])
        return misfit + 2 * factors * covariance


def _search(track: Track, anchor: float, estimator: _Estimator) -> Search:
    """Walk from `anchor` to the least risk, and stay nearer to it if the estimate is noisy."""
    curve, shape = track.curve, minimum.AnyShape()
    if curve.exact:
        return (yield from minimum.sweep_given(curve, shape))
    yield [anchor + _STEP]
    yield [anchor]
    while (best := shape.minimum(curve)) is None:
        positions = curve.positions()
        edge = min(positions, key=curve.score)
        beyond = edge + (_STEP if edge == positions[-1] else -_STEP)
        if not _REACH[0] <= beyond - anchor <= _REACH[1]:
            ratio = 2 ** (edge - anchor)
            curve.diagnostics.append(finding("risk-still-falling", mu=curve.mu(edge), ratio=ratio))
            break
        yield [beyond]
    lowest, positions = edge, curve.positions()
    if best is not None:
        index = positions.index(best)
        lowest = minimum.parabola_vertex(curve, *positions[index - 1 : index + 2])
    freedom, usual = estimator.freedom[track.sample], anchor + _USUAL_OFFSET
    chosen = round(8 * (usual + (lowest - usual) * freedom / (freedom + _EVEN_ODDS))) / 8
    if chosen not in curve.trials:
        yield [chosen]
    return chosen
