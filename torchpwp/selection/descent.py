"""Descend on log μ, with slopes from the unrolled iterations.

On dark backgrounds a slope can have the wrong sign, and far from the minimum it can lead to a
false one. So slopes propose each step, and the scores decide what is kept.
"""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from torchpwp.selection.curve import (
    CORRELATED,
    OVERDISPERSED,
    Curve,
    Fitted,
    Scorer,
    Search,
    underfits,
)
from torchpwp.selection.minimum import Shape, conclude, parabola_vertex
from torchpwp.solvers.reconstructor import Reconstructor

# Set by hand. `experiments.descent` compares the outcome with a fine sweep.
_MOST_STEPS = 15
_SHORT_STRIDE, _LONG_STRIDE = 1.0, 2.5  # Outside a bracket. In octaves, as are the next two.
_RESOLUTION, _NEAR = 1 / 16, 0.5
_FLAT_SLOPE, _BRACKET_MARGIN = 0.01, 0.1  # Shares of the score, and of the bracket.


def slopes(solver: Reconstructor, scorer: Scorer, fitted: Fitted) -> Tensor:
    """d score / d log μ for each sample, through further iterations from a converged state."""
    with torch.enable_grad():
        log_mu = fitted.mu.log().requires_grad_()
        image = solver._image(fitted.problem, log_mu.exp(), fitted.state)
        scores = scorer(fitted._replace(rate=fitted.problem.rate(image)))
        if not scores.requires_grad:
            raise ValueError(
                "method='gradient' needs a criterion that is differentiable in the rate, and a "
                "reconstructor that is differentiable in mu"
            )
        return torch.autograd.grad(scores.sum(), log_mu)[0].nan_to_num(0, 0, 0)


def descend(curve: Curve, shape: Shape) -> Search:
    """Search by gradient descent, until the minimum is pinned down or the steps run out."""
    position: float | None = 0.0
    while position is not None and len(curve.trials) < _MOST_STEPS:
        yield [position]
        position = _next_position(curve, shape)
    return conclude(curve, shape)


def _slope(curve: Curve, position: float) -> float:
    """Return the score's slope per octave of μ.

    Where the image is flat, the slope is only rounding error, and counts as 0.
    """
    trial = curve.trials[position]
    slope = (trial.slope or 0.0) * math.log(2)
    flat = trial.dispersion > OVERDISPERSED and abs(slope) < _FLAT_SLOPE * abs(trial.score)
    return 0.0 if flat else slope


def _next_position(curve: Curve, shape: Shape) -> float | None:
    """Return the position to try next, or None if the search is finished."""
    positions, best = curve.positions(), shape.minimum(curve)
    lacks_smaller, lacks_larger = shape.lacks(curve)
    if best is None and (hidden := _overstepped(curve)) is not None:
        return hidden
    if lacks_smaller and lacks_larger:
        lowest = curve.trials[positions[0]]
        lacks_smaller = not (underfits(lowest) and _slope(curve, positions[0]) <= 0)
    if lacks_smaller:
        return positions[0] - _stride(curve, positions[0], -1)
    if lacks_larger:
        return positions[-1] + _stride(curve, positions[-1], +1)
    return None if best is None else _refined(curve, best)


def _stride(curve: Curve, position: float, direction: int) -> float:
    """Return the next step in octaves: long while the score falls, and otherwise short."""
    far = direction * curve.trials[position].correlation > CORRELATED
    downhill = direction * _slope(curve, position) < 0
    return _LONG_STRIDE if len(curve.trials) > 1 and (far or downhill) else _SHORT_STRIDE


def _overstepped(curve: Curve) -> float | None:
    """The middle of a long step that may have jumped a whole basin."""
    for low, high in itertools.pairwise(curve.positions()):
        turns = _slope(curve, low) < 0 < _slope(curve, high)
        crosses = curve.trials[low].correlation > 0 > curve.trials[high].correlation
        if (turns and high - low > _NEAR) or (crosses and high - low > _SHORT_STRIDE):
            return (low + high) / 2 if not turns else _cubic_minimum(curve, low, high)
    return None


def _refined(curve: Curve, best: float) -> float | None:
    """Return a position nearer the minimum at `best`, or None if that is close enough."""
    positions = curve.positions()
    before, after = positions[positions.index(best) - 1], positions[positions.index(best) + 1]
    low, high = (best, after) if _slope(curve, best) < 0 else (before, best)
    proposals = [parabola_vertex(curve, before, best, after)]
    if _slope(curve, low) < 0 < _slope(curve, high):
        proposals.insert(0, _cubic_minimum(curve, low, high))
    for proposal in proposals:
        if min(abs(proposal - position) for position in positions) > 1.5 * _RESOLUTION:
            return round(proposal / _RESOLUTION) * _RESOLUTION
    # Both agree on this point. Accept it only once the scores near it do too.
    gaps = {best - _NEAR: best - before, best + _NEAR: after - best}
    return max(gaps, key=gaps.__getitem__) if max(gaps.values()) > 2 * _NEAR else None


def _cubic_minimum(curve: Curve, low: float, high: float) -> float:
    """Return the minimum of the cubic through two scores and their slopes.

    The score falls at `low` and rises at `high`.
    """
    left, right = _slope(curve, low), _slope(curve, high)
    mixed = left + right - 3 * (curve.score(high) - curve.score(low)) / (high - low)
    root = math.sqrt(mixed**2 - left * right)
    share = 1 - (right + root - mixed) / (right - left + 2 * root)
    share = min(max(share, _BRACKET_MARGIN), 1 - _BRACKET_MARGIN)
    return round((low + share * (high - low)) / _RESOLUTION) * _RESOLUTION
