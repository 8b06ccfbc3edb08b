"""The `ADMM` layer, which checks a call and runs the solver on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpwp._backend import checks
from torchpwp._backend.batches import map_tensors, restore_leading
from torchpwp._backend.constants import describe
from torchpwp._backend.distributed import using_all_parameters
from torchpwp._backend.modes import call_opaque, full_precision, setting_autocast_aside, untraced
from torchpwp.models.base import CountModel
from torchpwp.priors.base import Prior
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.solvers import convergence, inputs
from torchpwp.solvers.assembly import problem_of_counts
from torchpwp.solvers.backward import BACKWARD_MODES, checkpointed
from torchpwp.solvers.iteration import iterate
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.reconstructor import Acquisition, Reconstructor
from torchpwp.solvers.splitting import UPDATES, Scheme, Splitting
from torchpwp.solvers.state import State, feasible_image, initial_state, state_at, tensors_of

_FEWEST_FOR_A_SLOPE = 50  # Steps that a search differentiates, from a converged state.


@dataclass(frozen=True)
class Solution:
    """The result of `ADMM.solve`.

    Attributes:
        image: The reconstruction, in the model's units.
        converged: For each sample, whether it met `tol`.
        iterations: For each sample, how many steps it took.
        state: Where the iterations stopped, to go on from.

    >>> ADMM(Emission(Identity())).solve(torch.ones(4, 4)).converged
    tensor(True)
    """

    image: Tensor
    converged: Tensor
    iterations: Tensor
    state: State

    @property
    def message(self) -> str:
        """One sentence on convergence, with what to try if it failed."""
        failed = int((~self.converged).sum())
        if failed == 0:
            return f"converged within {int(self.iterations.max())} iterations"
        return (
            f"{failed} of {self.converged.numel()} samples did not converge in "
            f"{int(self.iterations.max())} iterations; continue with state=, raise max_iterations "
            "or tol, and leave beta and update at their defaults"
        )


class ADMM(Reconstructor):
    """Solve min over x ≥ 0 of R(x) + μ · KL(model(x); y), as a differentiable layer.

    KL(λ; y) = Σ λ − y log λ, up to a constant. The splitting is that of Bevilacqua, Lanza,
    Pragliola and Sgallari, "Whiteness-based parameter selection for Poisson data in variational
    image processing".

    Args:
        model: A `CountModel`, such as `Emission`. None means that every call brings its own.
        prior: R. None means `TotalVariation()`.
        mu: The starting value of the parameter `log_mu`. A larger μ smooths less.
        iterations: How many steps a call takes.
        update: The image update. "preconditioned" inverts a spectral bound of the normal matrix.
            "exact" is the same step, and refuses operators for which the bound is not the matrix
            itself. "linearized" is the paper's scalar step. "auto" is "preconditioned".
        beta: The paper's single penalty. None chooses one per block, from the data and μ.
        backward: "unrolled", "checkpoint" (the same gradient in less memory) or "implicit"
            (the gradient of the fixed point, in constant memory).

    >>> layer = ADMM(Emission(Identity()), mu=0.1, iterations=100)
    >>> layer(torch.tensor([[3, 5], [4, 4]])).detach().round()
    tensor([[4., 4.],
            [4., 4.]])
    """

    def __init__(
        self,
        model: CountModel | None = None,
        prior: Prior | None = None,
        *,
        mu: Any = 1.0,
        iterations: int = 50,
        update: str = "auto",
        beta: float | None = None,
        backward: str = "unrolled",
    ) -> None:
        super().__init__()
        self.model = None if model is None else inputs.checked_model(model)
        self.prior = TotalVariation() if prior is None else _checked_prior(prior)
        self.iterations = checks.check_integer(iterations, "iterations")
        self.update = checks.check_choice(update, "update", UPDATES)
        instead = "train mu, which sets the default beta"
        self.beta = None if beta is None else checks.check_number(beta, "beta", instead=instead)
        self.backward = checks.check_choice(backward, "backward", BACKWARD_MODES)
        self.log_mu = inputs.initial_log_mu(mu)
        if model is not None:
            Scheme(update, self.beta).check(model.operator)

    def forward(
        self,
        y: Tensor,
        mu: Any = None,
        model: CountModel | None = None,
        *,
        start: Any = None,
        prior: Prior | None = None,
    ) -> Tensor:
        """The image after exactly `iterations` steps, converged or not.

        Args:
            y: Counts in photons, with any leading dimensions.
            mu: μ for this call: a number, or one per sample. None means the layer's.
            model: The model for this call. None means the layer's.
            start: An image or a `State` to start from. Gradients reach either.
            prior: The prior for this call. None means the layer's.
        """
        backward = checks.check_choice(self.backward, "backward", BACKWARD_MODES)
        return self._run(backward, 1, y, mu, model, prior, start)[0].image

    def step(
        self,
        y: Tensor,
        mu: Any = None,
        *,
        model: CountModel | None = None,
        start: Any = None,
        prior: Prior | None = None,
    ) -> State:
        """One differentiable iteration. μ, the model and the prior may differ from the last's.

        Args:
            y: Counts in photons, with any leading dimensions.
            mu: μ for this call: a number, or one per sample. None means the layer's.
            model: The model for this call. None means the layer's.
            start: An image or a `State` to start from.
            prior: The prior for this call. None means the layer's.
        """
        return self._run(None, 1, y, mu, model, prior, start)[0]

    def states(
        self,
        y: Tensor,
        mu: Any = None,
        *,
        model: CountModel | None = None,
        start: Any = None,
        prior: Prior | None = None,
    ) -> list[State]:
        """The state after each of the `iterations` steps. The last holds the image of a call.

        Args:
            y: Counts in photons, with any leading dimensions.
            mu: μ for this call: a number, or one per sample. None means the layer's.
            model: The model for this call. None means the layer's.
            start: An image or a `State` to start from.
            prior: The prior for this call. None means the layer's.
        """
        return self._run(None, self.iterations, y, mu, model, prior, start)

    def solve(
        self,
        y: Tensor,
        mu: Any = None,
        *,
        tol: float = convergence.DEFAULT_TOLERANCE,
        max_iterations: int = convergence.DEFAULT_MAX_ITERATIONS,
        state: State | None = None,
        model: CountModel | None = None,
        start: Any = None,
        prior: Prior | None = None,
    ) -> Solution:
        """Iterate until each sample converges. No gradient is recorded.

        Args:
            y: Counts in photons, with any leading dimensions.
            mu: μ for this call: a number, or one per sample. None means the layer's.
            tol: The bound on the change over ten steps and on the primal and dual residuals, all
                relative. The distance to the limit is usually a few times larger.
            max_iterations: The most steps that a sample may take.
            state: The `state` of an earlier solution, to start from. μ and y may differ.
            model: The model for this call. None means the layer's.
            start: An image or a `State` to start from.
            prior: The prior for this call. None means the layer's.
        """
        prior = self.prior if prior is None else _checked_prior(prior)
        tol = checks.check_number(tol, "tol", sign="non-negative")
        max_iterations = checks.check_integer(max_iterations, "max_iterations")
        if state is not None and start is not None:
            raise ValueError("give state or start, not both")
        if state is not None and not isinstance(state, State):
            raise TypeError(f"state must be the state of a Solution, not {type(state).__name__}")
        model = inputs.checked_model(self.model if model is None else model)
        counts, leading = inputs.checked_counts(y, model, self.log_mu.dtype)
        with torch.no_grad(), full_precision(counts.device):
            splitting, first = self._begin(counts, leading, mu, model, prior, start)
            if state is not None:
                first = inputs.flat_state(state, first, leading, any_prior=False)
            first = map_tensors(Tensor.detach, first)
            outcome = untraced(convergence.converge)(splitting, first, tol, max_iterations)
        outcome = map_tensors(lambda tensor: restore_leading(tensor, leading), outcome)
        last = replace(outcome.state, image=outcome.image)
        return Solution(outcome.image, outcome.converged, outcome.iterations, last)

    def extra_repr(self) -> str:
        beta = "" if self.beta is None else f", beta={self.beta:g}"
        return (
            f"mu={describe(self.log_mu.exp())}, iterations={self.iterations}, "
            f"update={self.update!r}{beta}, backward={self.backward!r}"
        )

    @property
    def bytes_per_pixel(self) -> int:  # type: ignore[override]
        """The memory that it needs beyond TV's."""
        return 0 if self._is_plain_tv else Reconstructor.bytes_per_pixel

    @property
    def _is_plain_tv(self) -> bool:  # type: ignore[override]
        return type(self.prior) is TotalVariation and self.prior.weights is None

    @property
    def _has_error_maps(self) -> bool:  # type: ignore[override]
        # Not `_is_plain_tv`, which "weighted-tv" turns off though it has error maps.
        return type(self.prior) is TotalVariation and self.prior.weights is None

    @property
    def _takes_any_shape(self) -> bool:  # type: ignore[override]
        return not isinstance(getattr(self.prior, "weights", None), Tensor)

    def _problem(self, acquisition: Acquisition) -> Problem:
        Scheme(self.update, self.beta).check(acquisition.operator)
        return acquisition.problem(self.prior)

    def _first_mu(self, problem: Problem) -> Tensor:
        return problem.mu_guess

    def _converge(
        self, problem: Problem, mu: Tensor, start: Callable[[], State], tol: float, steps: int
    ) -> convergence.Outcome:
        scheme = Scheme(self.update, self.beta)
        return convergence.converge(scheme.split(problem, mu), start(), tol, steps)

    def _image(self, problem: Problem, mu: Tensor, solved: State | None = None) -> Tensor:
        splitting = Scheme(self.update, self.beta).split(problem, mu)
        steps = max(self.iterations, _FEWEST_FOR_A_SLOPE)
        state = checkpointed(splitting, solved or initial_state(problem, mu), steps)
        return feasible_image(splitting, state)

    def _begin(
        self,
        counts: Tensor,
        leading: tuple[int, ...],
        mu: Any,
        model: CountModel,
        prior: Prior,
        start: Any,
    ) -> tuple[Splitting, State]:
        """Set up the problem and its penalties, and return them with the first state."""
        scheme = Scheme(self.update, self.beta)
        weights = inputs.flat_mu(mu, self.log_mu, leading, counts)
        scheme.check(model.operator)  # A trained PSF may have lost its symmetry.
        splitting = scheme.split(problem_of_counts(model, counts, prior), weights)
        state = initial_state(splitting.problem, weights)
        if isinstance(start, State):
            state = inputs.flat_state(start, state, leading, any_prior=True)
        elif start is not None:
            state = state_at(splitting, inputs.flat_image(start, leading, state.x))
        return splitting, state

    def _run(self, *arguments: Any) -> list[Any]:
        """Call `_advance` in a way that `torch.compile` leaves alone, and return its states."""
        *others, start = arguments
        # A graph takes and gives only plain containers.
        start = {"state": tensors_of(start)} if isinstance(start, State) else start
        return [State(*tensors) for tensors in call_opaque(self, "_advance", *others, start)]

    def _advance(
        self,
        backward: str | None,
        times: int,
        y: Tensor,
        mu: Any,
        model: CountModel | None,
        prior: Prior | None,
        start: Any,
    ) -> list[list[Tensor]]:
        """Run `times` passes in this mode of `backward`, or else single steps."""
        start = State(*start["state"]) if isinstance(start, dict) else start
        model = inputs.checked_model(self.model if model is None else model)
        prior = self.prior if prior is None else _checked_prior(prior)
        counts, leading = inputs.checked_counts(y, model, self.log_mu.dtype)
        states = []
        with setting_autocast_aside(counts.device):
            splitting, state = self._begin(counts, leading, mu, model, prior, start)
            for _ in range(times):
                if backward is None:
                    state = iterate(splitting, state)[0]
                else:
                    state = BACKWARD_MODES[backward](splitting, state, self.iterations)
                image = using_all_parameters(self, feasible_image(splitting, state))
                states.append([restore_leading(t, leading) for t in (*tensors_of(state), image)])
        convergence.check_finite(image.detach().sum())
        return states


def _checked_prior(prior: Any) -> Prior:
    """Return `prior`, or raise if it is no `Prior`."""
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be a Prior, not {type(prior).__name__}")
    return prior
