"""What one reconstruction is asked to do."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torchpwp.selection.curve import Trial
from torchpwp.selection.search import SearchOptions
from torchpwp.solvers.reconstructor import Acquisition, Reconstructor

if TYPE_CHECKING:
    from torchpwp.calibration.scan.survey import Calibration


# Set by hand. Residuals this alike call for the same μ: a factor, and standard deviations.
_ALIKE_SCORE, _ALIKE_CORRELATION = 1.3, 4.0
_FEW_COUNTS = 1 << 14  # On 64² pixels, held-out photons lose 0.3 dB against the best μ.


class ReferenceSlice(NamedTuple):
    """How the search ended for another slice of the same scan."""

    position: float
    score: float
    correlation: float

    def is_like(self, trial: Trial) -> bool:
        """Whether a trial's residual is so like this slice's that the same μ suits it."""
        apart = abs(trial.correlation - self.correlation)
        allowed = _ALIKE_CORRELATION + (_ALIKE_SCORE - 1) * abs(self.correlation)
        return apart < allowed and 1 / _ALIKE_SCORE < trial.score / self.score < _ALIKE_SCORE


@dataclass(frozen=True)
class Method:
    """How to reconstruct, whatever the counts."""

    candidates: Mapping[str, Reconstructor]
    search: SearchOptions = field(default_factory=SearchOptions)
    listed: bool = False  # Whether the user chose the candidates, and so must hear of a refusal.
    calibrate: bool = False
    debias: bool | None = None  # None leaves it to the network alone.
    errors: bool = False
    reference: ReferenceSlice | None = None
    first_mu: Tensor | None = None  # A layer's own for each sample, where a descent starts.
    tuned: bool = False  # Whether μ is that of least error, as it is for a comparison's winner.
    strengths: tuple[float, ...] = ()  # Those that are known: one for each sample, or one for all.

    @property
    def compares(self) -> bool:
        """Whether held-out photons have to choose among several candidates."""
        return len(self.candidates) > 1

    @property
    def first(self) -> Reconstructor:
        """The first candidate, which is the only one unless the method `compares`."""
        return next(iter(self.candidates.values()))

    @property
    def has_a_choice(self) -> bool:
        """Whether a candidate or a μ is yet to be chosen."""
        return self.compares or not (len(self.search.given) == 1 or self.first.mu_choice == "fixed")

    @property
    def takes_any_shape(self) -> bool:
        """Whether every candidate allows a wider image, or a slab of it."""
        return all(candidate._takes_any_shape for candidate in self.candidates.values())

    def settled(self, name: str | None = None, mu: float | None = None) -> Method:
        """The method once this candidate has won, or this μ has been chosen, or both."""
        method, search = self, self.search
        if name is not None:
            method = replace(self, candidates={name: self.candidates[name]})
            if method.first.mu_choice != "search":  # The search's options were for its rivals.
                search = replace(search, criterion="whiteness", method="auto")
        if mu is not None:
            method = replace(method, tuned=False, strengths=())
            search = replace(search, method="auto", grid=[mu])
        return replace(method, search=search)


@dataclass(frozen=True, kw_only=True)
class Task(Acquisition):
    """A flat batch of counts with their physics, and the method."""

    method: Method
    calibration: Calibration | None = None

    @property
    def is_small(self) -> bool:
        """Whether held-out photons are too few to fix μ, while the risk is quick to estimate."""
        return self.likelihood.counts[0].numel() <= _FEW_COUNTS
