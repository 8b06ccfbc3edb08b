"""Turn a criterion into a function that scores a flat batch of rates."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchpwp._core.batches import restore_leading
from torchpwp._criteria import fit
from torchpwp._criteria.discrepancy import approximate_discrepancy, nearly_exact_discrepancy
from torchpwp._criteria.whiteness import precise_whiteness
from torchpwp._selection.curve import Fitted, Scorer
from torchpwp._solver.problem import Problem


def whiteness_scorer(center: bool) -> Scorer:
    def score(fitted: Fitted) -> Tensor:
        z = fit.residual(fitted.problem.likelihood, fitted.rate, center=center)
        return precise_whiteness(z, z.ndim - 1)

    return score


def discrepancy_scorer(name: str) -> Scorer:
    principle = approximate_discrepancy if name == "adp" else nearly_exact_discrepancy
    return lambda fitted: principle(fitted.problem.likelihood, fitted.rate)


def custom_scorer(
    criterion: Callable[[Tensor, Tensor], Tensor], whole: Problem, leading: tuple[int, ...]
) -> Scorer:
    """The criterion always sees the user's own batch shape, so it may close over a reference.

    Samples that are not being scored, and masked pixels, have the rate equal to the counts.
    """
    counts, mask = whole.likelihood.measured(), whole.likelihood.mask

    def score_distinct(rate: Tensor, samples: list[int]) -> Tensor:
        index = torch.tensor(samples, device=rate.device)
        rates = counts.index_copy(0, index, rate)
        pair = [rates, counts] if mask is None else [t.where(mask > 0, 1) for t in (rates, counts)]
        scores = torch.as_tensor(criterion(*(restore_leading(tensor, leading) for tensor in pair)))
        if scores.numel() != len(counts):
            raise ValueError(
                f"the criterion must return one score per sample, shape {leading}, but returned "
                f"shape {tuple(scores.shape)}"
            )
        return scores.reshape(-1)[samples]

    def score(fitted: Fitted) -> Tensor:
        rate, samples = fitted.problem.likelihood.unshifted(fitted.rate), fitted.samples
        if len(set(samples)) == len(samples):
            return score_distinct(rate, samples)
        return torch.cat([score_distinct(rate[i : i + 1], [s]) for i, s in enumerate(samples)])

    return score
