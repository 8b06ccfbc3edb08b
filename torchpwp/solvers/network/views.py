"""Choose how the network sees each kind of physics."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from torchpwp._backend.batches import restore_leading, take
from torchpwp.models.base import Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.probing import impulse_response
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.solvers.assembly import build_problem
from torchpwp.solvers.network.blurred import Blurred
from torchpwp.solvers.network.evidence import View
from torchpwp.solvers.network.scanned import Scanned, Sliced


def refusal(operator: LinearOperator, shape: tuple[int, ...], like: Tensor) -> str | None:
    """Why the network has no view of this physics, if it has none."""
    if len(shape) == 2 or (len(shape) == 3 and not _convolves(operator, shape, like)):
        return None
    return (
        f"it takes 2-D images and a scan's volumes, and no {len(shape)}-D {type(operator).__name__}"
    )


def views_of(
    operator: LinearOperator,
    likelihood: Likelihood,
    leading: tuple[int, ...],
    source: LinearOperator | None = None,
    *,
    custom: bool = False,
) -> Callable[[slice], View]:
    """A function that gives the view of any part of the flat batch.

    `source` stands in for `operator` where the batch is a choice of that operator's samples.
    `custom` is for a user's module, which sees every blur as it sees a scan.
    """
    source, counts = source or operator, likelihood.counts
    shape = source.image_shape_for(restore_leading(counts, leading))
    if reason := refusal(operator, shape, counts):
        raise ValueError(f'the network cannot serve this model: {reason}; use the prior "tv"')
    denoises = operator.is_identity()
    if likelihood.linear and (denoises or (not custom and _convolves(operator, shape, counts))):
        ready = source.as_linear_map(shape, counts, leading)
        psfs = None if denoises else impulse_response(ready, shape, counts)
        return lambda part: Blurred(
            take(ready, part), take(likelihood, part), take(psfs, part), operator.periodic
        )
    problem = build_problem(source, likelihood, TotalVariation(), leading)
    return lambda part: (Scanned if len(shape) == 2 else Sliced)(take(problem, part))


def _convolves(operator: LinearOperator, shape: tuple[int, ...], counts: Tensor) -> bool:
    return counts.shape[1:] == shape and operator.is_convolution(shape, counts)
