"""Choose how the network sees each kind of physics."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor, nn

from torchpwp._backend.batches import restore_leading, take
from torchpwp.models.base import Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.probing import impulse_response
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.solvers.assembly import build_problem
from torchpwp.solvers.network.blurred import BlurView
from torchpwp.solvers.network.evidence import View
from torchpwp.solvers.network.own import takes_planes
from torchpwp.solvers.network.scanned import ScanView, SliceView


def refusal(
    operator: LinearOperator, shape: tuple[int, ...], like: Tensor, module: nn.Module | None = None
) -> str | None:
    """Why there is no view of this physics, if there is none. `module` is a user's, or None."""
    if module is not None and not takes_planes(module):
        return None
    if len(shape) == 2 or (len(shape) == 3 and not _convolves(operator, shape, like)):
        return None
    return (
        f"it takes 2-D images and a scan's volumes, and no {len(shape)}-D {type(operator).__name__}"
    )


def views_of(
    operator: LinearOperator,
    likelihood: Likelihood,
    leading: tuple[int, ...],
    module: nn.Module | None = None,
) -> Callable[[slice], View]:
    """A function that gives the view of any part of the flat batch.

    `module` is a user's own, which sees every blur as it sees a scan. None is for a `Network`.
    """
    counts = likelihood.counts
    shape = operator.image_shape_for(restore_leading(counts, leading))
    if reason := refusal(operator, shape, counts, module):
        raise ValueError(
            f'the network cannot serve this model: {reason}; use the prior "tv", or a module '
            f"with {len(shape)}-D convolutions"
        )
    denoises = operator.is_identity()
    emitted = likelihood.linear and len(shape) == 2
    if emitted and (denoises or (module is None and _convolves(operator, shape, counts))):
        ready = operator.as_linear_map(shape, counts, leading)
        psfs = None if denoises else impulse_response(ready, shape, counts)
        return lambda part: BlurView(
            take(ready, part), take(likelihood, part), take(psfs, part), operator.periodic
        )
    problem = build_problem(operator, likelihood, TotalVariation(), leading)
    sliced = len(shape) == 3 and (module is None or takes_planes(module))
    return lambda part: (SliceView if sliced else ScanView)(take(problem, part))


def _convolves(operator: LinearOperator, shape: tuple[int, ...], counts: Tensor) -> bool:
    """Whether the counts have the image's shape, and come from a convolution of it."""
    return counts.shape[1:] == shape and operator.is_convolution(shape, counts)
