"""The methods that have names, and the one place where a `prior` becomes `Reconstructor`s."""

from __future__ import annotations

import functools
import os
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpwp._backend.batches import map_tensors, per_sample, restore_leading, sample_mean, take
from torchpwp._backend.messages import nearest
from torchpwp._backend.modes import building_constants
from torchpwp.models.base import Likelihood
from torchpwp.operators.base import Identity, LinearOperator
from torchpwp.operators.blur import smoothed
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.selection.search import SearchOptions, search_mu
from torchpwp.solvers.admm import ADMM
from torchpwp.solvers.assembly import with_likelihood
from torchpwp.solvers.back_projection import BackProjection
from torchpwp.solvers.convergence import Outcome
from torchpwp.solvers.gaussian import GaussianFilter
from torchpwp.solvers.mlem import MLEM
from torchpwp.solvers.network.own import takes_planes
from torchpwp.solvers.network.unrolled import Unrolled, is_a_stage
from torchpwp.solvers.photometry import debiased
from torchpwp.solvers.points import PointSources
from torchpwp.solvers.problem import Problem
from torchpwp.solvers.reconstructor import Acquisition, Answer, Reconstructor, Request
from torchpwp.solvers.state import initial_state
from torchpwp.training.checkpoints import load_prior, shipped_file

Candidate = nn.Module | str | os.PathLike
# Of "weighted-tv", set by hand: the pixels that it averages over, and the counts of black.
_WIDTH, _DARK = 2, 0.1
# The μ for a volume's denoised counts, over the whitest for the raw ones. Set on two volumes.
_DENOISED_MU = 10


class Settings(NamedTuple):
    """What the caller has said of the methods that are made here."""

    update: str = "auto"
    beta: float | None = None
    spacing: Sequence[float] | None = None  # Of the voxels, for the kinds of TV that have names.
    refits: bool = False  # Whether a network that deblurs is debiased as fully as TV is.

    def admm(self, prior: Any, kind: type[ADMM] = ADMM) -> ADMM:
        """Return an `ADMM` layer with this prior and these settings."""
        return kind(None, prior, update=self.update, beta=self.beta)

    @property
    def tv(self) -> TotalVariation:
        """Plain TV, with the voxels' spacing."""
        return TotalVariation(spacing=self.spacing)


@functools.cache
def shipped(name: str) -> Any:
    """The weights that come with the package, frozen."""
    with building_constants():
        return load_prior(shipped_file(name)).requires_grad_(False)


NAMED: dict[str, Callable[[Settings], Reconstructor]] = {
    "tv": lambda given: given.admm(given.tv),
    "weighted-tv": lambda given: given.admm(given.tv, WeightedTV),
    "gaussian": lambda _: GaussianFilter(),
    "fbp": lambda _: BackProjection(),
    "mlem": lambda _: MLEM(),
    "points": lambda _: PointSources(),
    "network": lambda given: NetworkMethod(shipped("network"), given),
    "adapt": lambda given: AdaptingNetwork(shipped("network"), given),
    "restore": lambda given: given.admm(shipped("restore")),
    "ct": lambda given: given.admm(shipped("ct")),
}
NAMES = (*NAMED, "auto")


def resolve(
    prior: Candidate | Sequence[Candidate] | None, operator: LinearOperator, settings: Settings
) -> dict[str, Reconstructor]:
    """Return the candidates that `prior` stands for, by name. An earlier one wins a tie."""
    listed: Any = prior if isinstance(prior, list | tuple) else ["tv" if prior is None else prior]
    if not listed:
        raise ValueError("the list of priors is empty")
    found: dict[str, Reconstructor] = {}
    for given in listed:
        for one in _automatic(operator) if given == "auto" else [given]:
            name = os.fspath(one) if isinstance(one, str | os.PathLike) else type(one).__name__
            if name in found and isinstance(one, nn.Module):
                name += f" {len(found) + 1}"
            found[name] = _reconstructor(one, settings)
    if len(found) > 1 and any(method._adapts for method in found.values()):
        raise ValueError(
            '"adapt" cannot be a candidate, since it trains on the photons that would score it'
        )
    return found


def read_prior(path: str | os.PathLike) -> nn.Module:
    """The prior in a file. If there is no such file, a name was likely misspelt."""
    if not Path(path).is_file():
        hint = nearest(os.fspath(path), NAMES)
        raise ValueError(f"the prior {path} is neither a file nor one of {', '.join(NAMES)}{hint}")
    return load_prior(path)


def _automatic(operator: LinearOperator) -> list[Candidate]:
    """Return the candidates of "auto", with the likeliest winner first.

    The network comes last for blurred volumes, on which it was not trained.
    """
    others: list[Candidate] = ["tv", "weighted-tv", "gaussian", "points"]
    if not operator.is_identity():  # MLEM would return the counts.
        others.append("mlem")
    blurred_volume = operator.image_ndim == 3 and operator.scan_geometry() is None
    return [*others, "network"] if blurred_volume else ["network", *others]


def _reconstructor(given: Any, settings: Settings) -> Reconstructor:
    """Return the `Reconstructor` for one name, file, prior or module."""
    if isinstance(given, str) and given in NAMED:
        return NAMED[given](settings)
    if isinstance(given, str | os.PathLike):
        given = read_prior(given)
    if type(given) is Unrolled:
        method = NetworkMethod(given.prior, settings)
        method.log_mu, method.stages, method.channels = given.log_mu, given.stages, given.channels
        return method
    if isinstance(given, Reconstructor):
        return given
    return NetworkMethod(given, settings) if is_a_stage(given) else settings.admm(given)


class WeightedTV(ADMM):
    """TV weighted by 1/√counts, which is the size of the noise's gradient at a pixel."""

    bytes_per_pixel = 20
    _is_plain_tv = False

    def _refusal(self, acquisition: Acquisition) -> str | None:
        return None if acquisition.likelihood.linear else "it is for Emission alone"

    def _survey(self, parts: Iterable[Acquisition]) -> float:
        """Return the mean weight over the whole image, which all its tiles must share."""
        return statistics.fmean(float(_weights_by_brightness(part).mean()) for part in parts)

    def _problem(self, acquisition: Acquisition) -> Problem:
        weights = _weights_by_brightness(acquisition)
        mean = acquisition.whole or per_sample(sample_mean(weights), weights)
        weights, spacing = restore_leading(weights / mean, acquisition.leading), self.prior.spacing
        return acquisition.problem(TotalVariation(weights, spacing=spacing))  # type: ignore[arg-type]


def _weights_by_brightness(acquisition: Acquisition) -> Tensor:
    """Return 1/√(smoothed counts) for each pixel of the image."""
    operator, likelihood = acquisition.operator, acquisition.likelihood
    counts = likelihood.counts
    adjoint = operator.as_linear_map(acquisition.image_shape, counts, acquisition.leading).adjoint
    light, area = (
        smoothed(adjoint(likelihood.masked(values)), _WIDTH, operator.periodic).clamp_min(0)
        for values in (counts, torch.ones_like(counts))
    )
    dims = tuple(range(1, light.ndim))
    slack = 1e-3 * area.mean(dims, keepdim=True)
    mean = light.mean(dims, keepdim=True) / area.mean(dims, keepdim=True)
    return ((light + slack * mean) / (area + slack) + _DARK).rsqrt()


class NetworkMethod(Unrolled):
    """An `Unrolled` that serves blurred volumes too.

    It denoises a volume's planes along each axis, and then TV undoes the blur.
    """

    def __init__(self, network: nn.Module, settings: Settings) -> None:
        super().__init__(None, network)
        self.settings = settings

    def _refusal(self, acquisition: Acquisition) -> str | None:
        return None if self._goes_by_planes(acquisition) else super()._refusal(acquisition)

    def _solve_once(self, acquisition: Acquisition, request: Request) -> Answer:
        if not self._goes_by_planes(acquisition):
            return self._unrolled(acquisition, request)
        tv, mu = self.settings.admm(self.settings.tv), self._mu(acquisition, request.mu)
        problem, images, unconverged = tv._problem(acquisition), [], []
        for sample in acquisition.samples:
            single = take(problem, [sample])
            image = self._denoised(single.likelihood.times(mu[sample, None]))
            if not acquisition.operator.is_identity():
                outcome = _deconvolved(tv, single, image, request)
                image = outcome.image
                if not outcome.converged:
                    unconverged.append(sample)
            if request.debias is not False:
                physics = single.operator, single.likelihood
                image = debiased(*physics, image, single.basis.periodic, shrunk=False)
            images.append(image)
        return Answer(torch.cat(images), mu, unconverged)

    def _unrolled(self, acquisition: Acquisition, request: Request) -> Answer:
        """Run the layer. Under a blur, `debias` may refit every feature's height.

        There the shipped network takes up to a third of a faint source's light, as TV does.
        """
        blurs = acquisition.is_blurred_emission and not acquisition.operator.is_identity()
        if not (self.settings.refits and request.debias and blurs):
            return super()._solve_once(acquisition, request)
        answer = super()._solve_once(acquisition, request._replace(debias=False))
        problem, images = acquisition.problem(), []
        for sample, image in enumerate(answer.images.split(1)):
            one = take(problem, [sample])
            physics = one.operator, one.likelihood
            images.append(debiased(*physics, image, one.basis.periodic, level_kept=True))
        return answer._replace(images=torch.cat(images))

    def _goes_by_planes(self, acquisition: Acquisition) -> bool:
        """Whether this is a blurred volume under a network with 2-D filters."""
        is_volume = acquisition.operator.image_ndim == 3
        return is_volume and takes_planes(self.prior) and acquisition.is_blurred_emission

    def _denoised(self, likelihood: Likelihood) -> Tensor:
        """Estimate Hx for one volume, as the mean of its planes denoised along each axis.

        Planes that are wholly masked are left to the other axes.
        """
        counts = likelihood.counts
        total, votes = torch.zeros_like(counts[0]), torch.zeros_like(counts[0])
        for axis in range(3):
            used = likelihood.masked(torch.ones_like(counts))[0].movedim(axis, 0).flatten(1).any(1)

            def cut(values: Tensor, axis: int = axis, used: Tensor = used) -> Tensor:
                if values.numel() == 1:
                    return values[0]
                return values.expand_as(counts)[0].movedim(axis, 0)[used]

            planes, leading = map_tensors(cut, likelihood), (int(used.sum()),)
            total.movedim(axis, 0)[used] += self._unroll(Identity(), planes, leading)
            votes.movedim(axis, 0)[used] += 1
        return (total / votes.clamp_min(1))[None]


class AdaptingNetwork(NetworkMethod):
    """The shipped network, which is yet to be trained on the counts that it will restore."""

    _adapts = True


def _deconvolved(tv: ADMM, problem: Problem, blurred: Tensor, request: Request) -> Outcome:
    """Deconvolve a denoised volume by TV, at a multiple of the raw counts' whitest μ."""
    search = SearchOptions(tol=request.tol, max_iterations=request.max_iterations)
    likelihood = problem.likelihood
    (whitest,) = search_mu(tv, problem, search, ())
    mu = blurred.new_tensor([_DENOISED_MU * whitest.trial.mu])
    clean = replace(likelihood, counts=likelihood.masked(likelihood.rate(blurred)), below=None)
    problem = with_likelihood(problem, clean)
    start = functools.partial(initial_state, problem, mu)
    return tv._converge(problem, mu, start, search.tol, search.max_iterations)
