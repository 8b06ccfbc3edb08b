"""Find the minimum of a score over μ: by a sweep, or by bracketing."""

from __future__ import annotations

import itertools
from collections.abc import Generator, Sequence
from typing import Protocol

from torchpwp._backend.diagnostic import finding
from torchpwp.selection.curve import Curve, Search, underfits

REACH = 20  # Octaves from the first guess, beyond which nothing is tried.
# The rest were set by hand, on the curves of experiments.regret.
_FLAT = 5e-4  # A relative change of the score this small is no change.
_BARRIER = 1.02  # A ridge lower than this does not separate two minima.
_OCTAVES_PAST_A_DOUBTFUL_MINIMUM = 5
_OUTDONE = 0.9  # A later minimum this much lower beats one that underfits.
_SPIKY = 4  # A dispersion that only a few bright pixels explain.
_POISSON = 0.8, 1.25  # Dispersions that pass for Poisson noise.


class Shape(Protocol):
    """The rules for finding the right minimum on one kind of score's curve."""

    def lacks(self, curve: Curve) -> tuple[bool, bool]:
        """Whether smaller and whether larger values of μ still have to be tried."""

    def minimum(self, curve: Curve) -> float | None:
        """The position of the right interior minimum, if there is one."""

    def fallback(self, curve: Curve) -> float:
        """Return the position to take if there is no minimum, and add a warning."""


def _levels_off(curve: Curve, end: list[float]) -> bool:
    """Whether the three scores at one end of the curve are all but equal."""
    scores = [curve.score(position) for position in end]
    return len(scores) == 3 and max(scores) - min(scores) <= _FLAT * abs(scores[0])


def _settles(curve: Curve, end: list[float]) -> bool:
    """Return whether the image has stopped changing with μ, as it does once it is flat."""
    sizes = [curve.trials[position].dispersion for position in end]
    return _levels_off(curve, end) and max(sizes) <= 1.01 * min(sizes)


def _ends(curve: Curve) -> tuple[list[float], list[float]]:
    """On each side, the three outermost positions that are an octave apart, from the outside in."""

    def spaced(positions: list[float]) -> list[float]:
        chosen = positions[:1]
        for position in positions:
            if len(chosen) < 3 and abs(position - chosen[-1]) >= 1:
                chosen.append(position)
        return chosen

    return spaced(curve.positions()), spaced(curve.positions()[::-1])


class AnyShape:
    """The rules for a score of which nothing is known: the lowest value wins."""

    def lacks(self, curve: Curve) -> tuple[bool, bool]:
        positions = curve.positions()
        lowest = min(map(curve.score, positions))
        low, high = _ends(curve)
        return (
            curve.score(positions[0]) == lowest and not _levels_off(curve, low),
            curve.score(positions[-1]) == lowest and not _levels_off(curve, high),
        )

    def minimum(self, curve: Curve) -> float | None:
        positions = curve.positions()
        best = min(positions, key=curve.score)
        return best if positions[0] < best < positions[-1] else None

    def fallback(self, curve: Curve) -> float:
        best = min(curve.positions(), key=curve.score)
        side = "smallest" if best == curve.positions()[0] else "largest"
        curve.diagnostics.append(finding("minimum-on-edge", side=side, mu=curve.mu(best)))
        return best


class WhitenessShape:
    """The rules for whiteness: take the first real basin from the smooth end.

    W falls again where the fit follows the noise, and where a few spikes make up the residual.
    """

    def lacks(self, curve: Curve) -> tuple[bool, bool]:
        return not self._smooth_enough(curve), not self._rough_enough(curve)

    def _smooth_enough(self, curve: Curve) -> bool:
        """Whether the smallest μ tried lies below the minimum."""
        end, _ = _ends(curve)
        smoothest = curve.trials[end[0]]
        rising = len(end) > 1 and smoothest.score > (1 + _FLAT) * curve.score(end[1])
        tightest = min(trial.dispersion for trial in curve.trials.values())
        if (rising and smoothest.correlation > 0) or smoothest.dispersion > _SPIKY * max(
            1, tightest
        ):
            return True
        return _settles(curve, end)

    def _rough_enough(self, curve: Curve) -> bool:
        """Whether the largest μ tried lies far enough above the minimum."""
        positions = curve.positions()
        smoothest, roughest = curve.trials[positions[0]], curve.trials[positions[-1]]
        best = self.minimum(curve)
        if best is not None:
            cleared = roughest.score > _BARRIER * curve.score(best) or positions[-1] >= best + 2
            far = positions[-1] >= best + _OCTAVES_PAST_A_DOUBTFUL_MINIMUM
            return far or (cleared and not underfits(roughest))
        if underfits(roughest) and roughest.dispersion > 1e-3 * smoothest.dispersion:
            return False
        worse = roughest.score > _BARRIER * smoothest.score
        return worse or _levels_off(curve, _ends(curve)[1]) or roughest.dispersion < 1e-6

    def minimum(self, curve: Curve) -> float | None:
        """Return the first basin of the curve, unless it underfits and a later one is better."""
        basins = _basins(curve)
        for index, position in enumerate(basins):
            trial = curve.trials[position]
            outdone = any(
                curve.score(later) < _OUTDONE * trial.score for later in basins[index + 1 :]
            )
            spiky = trial.dispersion > _SPIKY and any(
                0.5 < curve.trials[later].dispersion < 2 for later in basins[index + 1 :]
            )
            if not (underfits(trial) and (outdone or spiky)):
                return position
        return None

    def fallback(self, curve: Curve) -> float:
        """Return the position to take where the curve has no minimum, and say why."""
        positions = curve.positions()
        if curve.exact:
            return AnyShape().fallback(curve)
        smoothest = curve.trials[positions[0]]
        lowest = min(map(curve.score, positions))
        if not underfits(smoothest) and smoothest.score <= _BARRIER * lowest:
            # If the residual is Poisson noise, a flat image is the right answer.
            is_poisson = _POISSON[0] < smoothest.dispersion < _POISSON[1]
            curve.diagnostics.append(finding("flat" if is_poisson else "flat-not-poisson"))
            curve.flat = True
            return positions[0]
        low, high = curve.mu(positions[0]), curve.mu(positions[-1])
        curve.diagnostics.append(finding("no-minimum", low=low, high=high))
        return min(positions, key=lambda p: abs(curve.trials[p].dispersion - 1))


def _basins(curve: Curve) -> list[float]:
    """The lowest point of each interior basin, from the smooth end."""
    positions = curve.positions()
    basins: list[float] = []
    best, ridge = None, curve.score(positions[0])
    for before, position in itertools.pairwise(positions):
        score = curve.score(position)
        if best is None:
            ridge = max(ridge, score)
            best = position if score < (1 - _FLAT) * ridge and score < curve.score(before) else None
        elif score < curve.score(best):
            best = position
        elif score > _BARRIER * curve.score(best):
            basins.append(best)
            best, ridge = None, score
    if best is not None and curve.score(positions[-1]) > (1 + _FLAT) * curve.score(best):
        basins.append(best)
    return basins


def widen(curve: Curve, shape: Shape, steps: list[float]) -> Generator[list[float], None, None]:
    """Extend the curve by `steps` at a time until it holds the minimum, or cannot."""
    while True:
        positions = curve.positions()
        lacks_smaller, lacks_larger = shape.lacks(curve)
        # From a lone image that is too smooth, the step up will show that side rising too.
        first = curve.trials[positions[0]]
        if len(positions) == 1 and first.dispersion > 1 and underfits(first):
            lacks_smaller = False
        if lacks_smaller and positions[0] > -REACH:
            yield [positions[0] - step for step in steps]
        elif lacks_larger and positions[-1] < REACH:
            yield [positions[-1] + step for step in steps]
        else:
            return


def conclude(curve: Curve, shape: Shape) -> float:
    """Return the position of the minimum, or the fallback if there is none."""
    best = shape.minimum(curve)
    return shape.fallback(curve) if best is None else best


def bracket(
    curve: Curve, shape: Shape, resolutions: Sequence[float] = (1 / 4, 1 / 8, 1 / 8)
) -> Search:
    """Walk by octaves, each solve starting from the last, then fit parabolas to the minimum."""
    yield [0.0]
    yield from widen(curve, shape, [1.0])
    for resolution in resolutions:
        if (best := shape.minimum(curve)) is None:
            break
        positions = curve.positions()
        before, after = positions[positions.index(best) - 1], positions[positions.index(best) + 1]
        wanted = round(parabola_vertex(curve, before, best, after) / resolution) * resolution
        if wanted in curve.trials:
            # The parabola is trusted only once it rests on a near neighbour.
            if min(best - before, after - best) <= 0.5:
                break
            wanted = best + (0.5 if curve.score(after) < curve.score(before) else -0.5)
        yield [wanted]
    return conclude(curve, shape)


def parabola_vertex(curve: Curve, before: float, best: float, after: float) -> float:
    """Return the position of the minimum of the parabola through three trials."""
    falling = (curve.score(before) - curve.score(best)) / (best - before)
    rising = (curve.score(after) - curve.score(best)) / (after - best)
    share = falling / (falling + rising) if falling + rising > 0 else 0.5
    return (before + best) / 2 + share * (after - before) / 2


def sweep(curve: Curve, shape: Shape) -> Search:
    """Search a grid of half octaves in batches, and then eighths around the minimum."""
    yield [step / 2 for step in range(-6, 7)]
    yield from widen(curve, shape, [0.5, 1.0, 1.5, 2.0])
    if (best := shape.minimum(curve)) is not None:
        yield [best + step / 8 for step in (-3, -2, -1, 1, 2, 3)]
    return conclude(curve, shape)


def sweep_given(curve: Curve, shape: Shape) -> Search:
    """Try only the user's own values of μ, and return the position of the chosen one."""
    yield sorted(curve.exact)
    return conclude(curve, shape) if len(curve.exact) > 1 else next(iter(curve.exact))
