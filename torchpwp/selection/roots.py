"""Find where a score crosses zero. It is positive while the image is too smooth."""

from __future__ import annotations

import itertools
from collections.abc import Generator

from torchpwp._backend.diagnostic import finding
from torchpwp.selection.curve import Curve, Search
from torchpwp.selection.minimum import REACH

_RESOLUTION = 1 / 64  # Octaves: about 1% of μ.
_MOST_REFINEMENTS = 6


def find_root(curve: Curve, *, margin: int, dense: bool) -> Search:
    """Search for the smallest μ at which the score is zero.

    It looks `margin` octaves past the outermost roots, for a score that can have several.
    """
    if curve.exact:
        yield sorted(curve.exact)
        return _conclude(curve) if len(curve.exact) > 1 else next(iter(curve.exact))
    yield [step / 2 for step in range(-6, 7)] if dense else [0.0]
    for direction in -1, +1:
        yield from _walk(curve, direction, margin)
    for _ in range(_MOST_REFINEMENTS):
        if not (crossings := _crossings(curve)):
            break
        wanted = round(_interpolate(curve, *crossings[0]) / _RESOLUTION) * _RESOLUTION
        if wanted in curve.trials:
            break
        yield [wanted]
    return _conclude(curve)


def _walk(curve: Curve, direction: int, margin: int) -> Generator[list[float], None, None]:
    """Extend the curve one way, until the score keeps its final sign or stops nearing zero."""
    while True:
        positions = curve.positions()[::direction]
        end, scores = positions[-1], [curve.score(position) for position in positions]
        outer = [curve.score(p) for p in positions if abs(p - end) <= margin]
        settled = abs(end - positions[0]) >= margin and all(direction * s < 0 for s in outer)
        stuck = len(scores) > 2 and abs(scores[-1] - scores[-3]) < 1e-3 * abs(scores[-1])
        # Far past the data's own μ, solves are slow and the score only moves away from zero.
        receding = direction > 0 and len(scores) > 2 and 0 < scores[-3] < scores[-2] < scores[-1]
        converged = [curve.trials[position].converged for position in positions]
        if (
            settled
            or stuck
            or receding
            or (any(converged) and not converged[-1])
            or abs(end) >= REACH
        ):
            return
        yield [end + direction]


def _crossings(curve: Curve) -> list[tuple[float, float]]:
    """Return the pairs of neighbouring positions between which the score changes sign."""
    pairs = itertools.pairwise(curve.positions())
    return [(a, b) for a, b in pairs if (curve.score(a) > 0) != (curve.score(b) > 0)]


def _interpolate(curve: Curve, low: float, high: float) -> float:
    """Return where the line through two trials crosses zero."""
    return low + (high - low) * curve.score(low) / (curve.score(low) - curve.score(high))


def _conclude(curve: Curve) -> float:
    """Return the position nearest the first root, and warn if there is none or several."""
    crossings, positions = _crossings(curve), curve.positions()
    if not crossings:
        nearest = min(positions, key=lambda position: abs(curve.score(position)))
        span = {"low": curve.mu(positions[0]), "high": curve.mu(positions[-1])}
        curve.diagnostics.append(finding("no-root", ratio=1 + curve.score(nearest), **span))
        return nearest
    if len(crossings) > 1:
        roots = [curve.mu(_interpolate(curve, *pair)) for pair in crossings]
        curve.diagnostics.append(finding("several-roots", roots=roots))
    return min(crossings[0], key=lambda position: abs(curve.score(position)))
