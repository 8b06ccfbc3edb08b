"""Which score and which search each criterion and method stand for."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from torchpwp._core import checks
from torchpwp._core.batches import take
from torchpwp._criteria.diagnosis import Diagnosis, diagnose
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
COLOURED = "no mu leaves a white residual"


class Strategy(NamedTuple):
    name: str
    scorer: Scorer  # For "risk", these two find its anchor.
    search: Callable[[Curve], Search]
    whitens: bool
    differentiates: bool
    corrects: bool = False  # Whether denoising may move on from the whitest μ.

    def choose(
        self, runner: Runner, tracks: Sequence[Track], observers: Sequence[Observer]
    ) -> list[Choice]:
        """`observers` see the trials of the final score. The runner has its own for the rest."""
        positions = runner.run(tracks, [self.search(track.curve) for track in tracks])
        if self.whitens:
            positions = [_guarded(runner, *pair) for pair in zip(tracks, positions, strict=True)]
        found: dict[int, Diagnosis] = {}
        if self.whitens:
            for track, position, row, image in _by_row(runner, tracks, positions):
                exact = track.curve.exact
                # At a μ that the user forced, a coloured residual says nothing about the model.
                if not exact or min(exact) < position < max(exact):
                    found[row] = diagnose(
                        take(runner.problem, [row]),
                        image,
                        refit=not _like_its_lead(track.curve, position),
                    )
        if self.whitens and self.name == "risk":
            tracks, positions = risk_search.refine(runner, tracks, positions, observers)
        elif self.corrects:
            factors = {row: own.noise_factor for row, own in found.items()}
            positions = risk_search.correct_denoising(runner, tracks, positions, factors)
        return [
            Choice(
                track.curve,
                position,
                image,
                found[row].warnings if row in found else [],
                tuple(track.curve.notes),
            )
            for track, position, row, image in _by_row(runner, tracks, positions)
        ]


def _like_its_lead(curve: Curve, position: float) -> bool:
    """Then the costly check of the geometry, which the slices share, need not be repeated."""
    lead = curve.guard and curve.guard.lead
    return bool(lead and curve.score(position) < 1.5 * lead.score)


def _guarded(runner: Runner, track: Track, position: float) -> float:
    curve = track.curve
    if (guard := curve.guard) is None:
        return position
    last, lowest = curve.positions()[-1], min(curve.trials, key=curve.score)
    followed = position == guard.fallback and len(curve.trials) <= 2
    if not (
        followed or guard.trips(curve, position) or (lowest == last and guard.trips(curve, last))
    ):
        return position
    curve.warnings.clear()
    curve.notes.append(
        f"{COLOURED} (W is {curve.score(lowest):.3g} at best), as is usual for "
        "a measured scan, so mu was set by the size of the noise"
    )
    runner.serve([(track, guard.fallback)] * (guard.fallback not in curve.trials))
    return guard.fallback


def _by_row(
    runner: Runner, tracks: Sequence[Track], positions: Sequence[float]
) -> Iterator[tuple[Track, float, int, Tensor]]:
    outcomes = runner.outcomes(tracks, positions)
    for track, position, outcome in zip(tracks, positions, outcomes, strict=True):
        for row, image in zip(runner.rows(track.sample), outcome.image.split(1), strict=True):
            yield track, position, row, image


def criterion_name(criterion: Criterion) -> str:
    if isinstance(criterion, WhitenessLoss):
        return "whiteness"
    if callable(criterion):
        return getattr(criterion, "__name__", type(criterion).__name__)
    return checks.check_choice(criterion, "criterion", CRITERIA)


def strategy(
    criterion: Criterion, method: str, problem: Problem, leading: tuple[int, ...], *, given: bool
) -> Strategy:
    search = minimum.sweep_given if given else _SEARCHES[method]
    name, descends = criterion_name(criterion), method == "gradient"
    if callable(criterion) and not isinstance(criterion, WhitenessLoss):
        scorer = scorers.custom_scorer(criterion, problem, leading)
        return Strategy(
            name, scorer, functools.partial(search, shape=minimum.AnyShape()), False, descends
        )
    center = criterion.center if isinstance(criterion, WhitenessLoss) else True
    if name in ("adp", "nedp"):
        # KL falls as μ grows, so ADP has one root at most. NEDP's target moves with μ too.
        find = functools.partial(
            roots.find_root, margin=2 * (name == "nedp"), dense=method == "grid"
        )
        return Strategy(name, scorers.discrepancy_scorer(name), find, False, False)
    if name == "risk" and search is minimum.bracket:
        search = functools.partial(minimum.bracket, resolutions=(1 / 4,))
    find = functools.partial(search, shape=minimum.WhitenessShape())
    return Strategy(
        name,
        scorers.whiteness_scorer(center),
        find,
        True,
        descends,
        criterion == "whiteness" and not given,
    )
