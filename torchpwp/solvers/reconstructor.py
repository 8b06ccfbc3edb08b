"""The base class of every way from counts to an image."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from torchpwp._backend import checks
from torchpwp._backend.batches import restore_leading
from torchpwp.models.base import CountModel, Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.maps import LinearMap
from torchpwp.priors.base import Prior
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.solvers.assembly import build_problem
from torchpwp.solvers.convergence import Outcome
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.state import State


@dataclass(frozen=True)
class Acquisition:
    """A flat batch of counts with their physics."""

    model: CountModel  # The likelihood's arrays replace its own, which calibration may outdate.
    operator: LinearOperator
    likelihood: Likelihood
    leading: tuple[int, ...]  # The user's leading dimensions, before they were flattened.
    whole: Any = None  # For a tile, what `Reconstructor._survey` found in the whole image.

    @property
    def samples(self) -> range:
        """The indices of the flat batch."""
        return range(len(self.likelihood.counts))

    @functools.cached_property
    def image_shape(self) -> tuple[int, ...]:
        """The shape of one image, in pixels."""
        return self.operator.image_shape_for(restore_leading(self.likelihood.counts, self.leading))

    @property
    def is_blurred_emission(self) -> bool:
        """Whether the counts are emitted photons under a convolution, or under none."""
        counts, shape = self.likelihood.counts, self.image_shape
        alike = self.likelihood.linear and counts.shape[1:] == shape
        return alike and self.operator.is_convolution(shape, counts)

    def problem(self, prior: Prior | None = None) -> Problem:
        """The problem under this prior, which is TV by default."""
        prior = TotalVariation() if prior is None else prior
        return build_problem(self.operator, self.likelihood, prior, self.leading)


class Request(NamedTuple):
    """What the user has asked of a method that needs no search."""

    mu: float | None
    debias: bool | None
    tol: float
    max_iterations: int


class Answer(NamedTuple):
    """The images of a flat batch, the μ of each, and the samples that did not converge."""

    images: Tensor
    mu: Tensor
    unconverged: Sequence[int] = ()


class Reconstructor(nn.Module):
    """Any way from counts to an image, with one weight μ. A subclass writes `forward`.

    `reconstruct`, `restore` and `ct` then search μ for it under any criterion, check the model
    against its residual, and let it compete in a list of candidates. A larger μ must follow the
    counts more closely. The search starts at 1, and reaches a factor of a million either way.

    Attributes:
        mu_choice: "search" has a criterion choose μ. "fixed" runs at μ = 1 unless one is given.
        bytes_per_pixel: The memory that it needs beyond TV's, by which large images are tiled.

    >>> class Shrink(Reconstructor):  # Towards each frame's mean.
    ...     def forward(self, counts, mu, model):
    ...         mean = counts.mean((-2, -1), keepdim=True)
    ...         return mean + (mu / (1 + mu))[:, None, None] * (counts - mean)
    >>> reconstruct(torch.tensor([[1.0, 5.0]]), Emission(Identity()), Shrink(), mu=1).image
    tensor([[2., 4.]])
    """

    mu_choice: Literal["search", "fixed", "own"] = "search"  # "own" is for `_solve_once`.
    bytes_per_pixel: int = 600

    # What else our own methods state of themselves.
    _is_network = False  # It gains from pooled frames, and has its own kind of error map.
    _has_error_maps = False
    _is_plain_tv = False  # A scan's calibration leaves it a start, and knows its usual μ.
    _takes_any_shape = True  # Of the image, so that a scan's may be widened or cut into slabs.
    _is_direct = False  # It takes no iterations, and so serves as a first look.
    _adapts = False  # It is to be trained on the counts first.

    def forward(self, counts: Tensor, mu: Tensor, model: CountModel) -> Tensor:
        """The images, as `(samples, *image)`.

        A search calls it on any choice of the user's samples, and on counts from which photons or
        views were held out. So take all that it needs from the arguments. The counts that are left
        are scaled to keep their mean, and need not be whole numbers.

        Args:
            counts: `(samples, *data)` in photons. They are zero where `model.mask` is False.
            mu: (samples,) positive weights.
            model: The physics of these very samples.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(counts, mu, model)")

    def refusal(self, model: CountModel) -> str | None:
        """Why it cannot serve this `model`, or None if it can, as it does by default.

        Alone, the method then raises that as an error. In a list of candidates it is left out.
        """
        return None

    # The rest is for the searches. Each default goes through `forward`.

    def _refusal(self, acquisition: Acquisition) -> str | None:
        """Return why it cannot serve these counts, or None if it can."""
        return self.refusal(acquisition.model)

    def _survey(self, parts: Iterable[Acquisition]) -> Any:
        """What all tiles of an image must share, in a form that JSON can hold."""
        return None

    def _problem(self, acquisition: Acquisition) -> Problem:
        """Return all that does not depend on μ, which a search computes once."""
        model = acquisition.model.for_batch(acquisition.operator, acquisition.likelihood)
        return replace(acquisition.problem(), model=model)

    def _first_mu(self, problem: Problem) -> Tensor:
        """Return the μ at which each sample's search starts."""
        return torch.ones_like(problem.noise)

    def _converge(
        self, problem: Problem, mu: Tensor, start: Callable[[], State], tol: float, steps: int
    ) -> Outcome:
        """The solution at μ. `start` is a function, so that nothing holds on to the first state."""
        image, none = self._image(problem, mu), mu.new_zeros(len(mu), 3)
        converged = torch.ones_like(mu, dtype=torch.bool)
        return Outcome(image, State(image, none, none, none), converged, none[:, 0].long(), none)

    def _image(self, problem: Problem, mu: Tensor, solved: State | None = None) -> Tensor:
        """The solution at μ, which autograd can follow. `solved` is where `_converge` ended."""
        assert problem.model is not None
        # With photons held out, the rest are scaled up, so that the exposure stays the user's.
        likelihood = problem.likelihood.times(1 / problem.likelihood.share)
        operator, counts = problem.model.operator, likelihood.measured()
        counts = counts.expand(len(mu), *counts.shape[1:]).clone()  # One sample may try many μ.
        if operator._sample_shape():
            operator = _ForSamples(operator, problem.operator)
        model = problem.model.for_batch(operator, likelihood)
        name = f"the image from {type(self).__name__}"
        image = checks.as_float(self(counts, mu, model), name).to(counts)
        if image.shape != (wanted := (len(counts), *problem.basis.shape)):
            raise ValueError(f"{name} has shape {tuple(image.shape)}, but must have {wanted}")
        checks.check_values(image, name)
        return image

    def _solve_once(self, acquisition: Acquisition, request: Request) -> Answer:
        """Solve with no search, as a method does unless its `mu_choice` is "search"."""
        problem = self._problem(acquisition)
        mu = torch.full_like(problem.noise, request.mu or 1.0)
        return Answer(self._image(problem, mu), mu)


class _ForSamples(LinearOperator):
    """An operator that differs by sample, for some of its samples."""

    def __init__(self, operator: LinearOperator, ready: LinearMap) -> None:
        super().__init__()
        self.image_ndim, self.data_ndim = operator.image_ndim, operator.data_ndim
        self.periodic, self._ready = operator.periodic, ready

    def forward(self, x: Tensor) -> Tensor:
        return self._ready.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._ready.adjoint(y)
