"""Which score and which search each criterion and method stand for."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from torchpwp._core import checks
from torchpwp._core.batches import take
from torchpwp._criteria.diagnosis import diagnose
from torchpwp._criteria.whiteness import WhitenessLoss
from torchpwp._selection import descent, minimum, risk_search, roots, scorers
from torchpwp._selection.curve import Curve, Scorer, Search
from torchpwp._selection.runner import Observer, Runner, Track
from torchpwp._selection.summary import Choice
from torchpwp._solver.problem import Problem

Criterion = str | Callable[[Tensor, Tensor], Tensor]
CRITERIA = ("whiteness", "risk", "adp", "nedp")
_SEARCHES: dict[str, Callable[..., Search]] = {
    "auto": minimum.bracket,
    "grid": minimum.sweep,
    "gradient": descent.descend,
}
METHODS = tuple(_SEARCHES)


class Strategy(NamedTuple):
    name: str
    scorer: Scorer  # For "risk", these two find its anchor.
    search: Callable[[Curve], Search]
    whitens: bool
    differentiates: bool

    def choose(
        self, runner: Runner, tracks: Sequence[Track], observers: Sequence[Observer]
    ) -> list[Choice]:
        """`observers` see the trials of the final score. The runner has its own for the rest."""
        positions = runner.run(tracks, [self.search(track.curve) for track in tracks])
        doubts: dict[int, list[str]] = {}
        if self.whitens:
            for track, position, row, image in _by_row(runner, tracks, positions):
                exact, own = track.curve.exact, take(runner.problem, [row])
                # At a μ that the user forced, a coloured residual says nothing about the model.
                if not exact or min(exact) < position < max(exact):
                    doubts[row] = diagnose(own.likelihood, own.rate(image))
        if self.whitens and self.name == "risk":
            tracks, positions = risk_search.refine(runner, tracks, positions, observers)
        return [
            Choice(track.curve, position, image, doubts.get(row, []))
            for track, position, row, image in _by_row(runner, tracks, positions)
        ]


def _by_row(
    runner: Runner, tracks: Sequence[Track], positions: Sequence[float]
) -> Iterator[tuple[Track, float, int, Tensor]]:
    outcomes = runner.outcomes(tracks, positions)
    for track, position, outcome in zip(tracks, positions, outcomes, strict=True):
        for row, image in zip(runner.rows(track.sample), outcome.image.split(1), strict=True):
            yield track, position, row, image


def strategy(
    criterion: Criterion, method: str, problem: Problem, leading: tuple[int, ...], *, given: bool
) -> Strategy:
    search = minimum.sweep_given if given else _SEARCHES[method]
    descends = method == "gradient"
    if callable(criterion) and not isinstance(criterion, WhitenessLoss):
        name = getattr(criterion, "__name__", type(criterion).__name__)
        scorer = scorers.custom_scorer(criterion, problem, leading)
        return Strategy(
            name, scorer, functools.partial(search, shape=minimum.AnyShape()), False, descends
        )
    name, center = "whiteness", True
    if isinstance(criterion, WhitenessLoss):
        center = criterion.center
    else:
        name = checks.check_choice(criterion, "criterion", CRITERIA)
    if name in ("adp", "nedp"):
        # KL falls as μ grows, so ADP has one root at most. NEDP's target moves with μ too.
        find = functools.partial(
            roots.find_root, margin=2 * (name == "nedp"), dense=method == "grid"
        )
        return Strategy(name, scorers.discrepancy_scorer(name), find, False, False)
    if name == "risk" and search is minimum.bracket:
        search = functools.partial(minimum.bracket, resolutions=(1 / 4,))
    find = functools.partial(search, shape=minimum.WhitenessShape())
    return Strategy(name, scorers.whiteness_scorer(center), find, True, descends)
