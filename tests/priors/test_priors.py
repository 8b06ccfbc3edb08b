import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn

import torchpwp as pwp
from tests import problems
from tests.problems import dense, distance, optimum
from torchpwp.solvers.assembly import problem_of_counts

TIGHT = {"tol": 1e-6, "max_iterations": 30_000}


def shaken(prior):
    """As if trained: far from TV, and with every parameter in play."""
    for parameter in prior.double().parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    prior.log_weights.data[1:] = -0.1
    return prior


@pytest.mark.parametrize("kind", ["reflect", "ct"])
def test_a_weight_map_matches_cvxpy(kind):
    model, counts, mu = problems.small(kind)
    weights = 2 * torch.rand(8, 9, dtype=torch.float64) * (torch.rand(8, 9) > 0.1)

    def penalty(x):
        lengths = cp.norm(cp.vstack([d @ x for d in problems.differences((8, 9), False)]), axis=0)
        return weights.numpy().ravel() @ lengths

    image = pwp.ADMM(model, pwp.TotalVariation(weights)).solve(counts, mu, **TIGHT).image
    assert distance(image, optimum(model, counts, mu, (8, 9), penalty)) < 2e-3


def test_3d_tv_respects_the_spacing():
    model = pwp.Emission(pwp.Blur(pwp.gaussian_psf((3, 3, 3), 0.7)), background=0.2)
    counts = model.sample(20 * torch.rand(4, 5, 3, dtype=torch.float64))

    def penalty(x):
        axes = zip((0.4, 1, 1), problems.differences((4, 5, 3), False), strict=True)
        return cp.sum(cp.norm(cp.vstack([factor * d @ x for factor, d in axes]), axis=0))

    layer = pwp.ADMM(model, pwp.TotalVariation(spacing=(0.25, 0.1, 0.1)))
    assert (
        distance(
            layer.solve(counts, 20, **TIGHT).image, optimum(model, counts, 20, (4, 5, 3), penalty)
        )
        < 2e-3
    )


@pytest.mark.parametrize("kind", ["reflect", "periodic", "ct"])
@pytest.mark.slow
def test_a_filter_bank_matches_cvxpy(kind):
    model, counts, mu = problems.small(kind)
    layer = pwp.ADMM(model, shaken(pwp.FilterBank(width=8)))
    with torch.no_grad():
        problem = problem_of_counts(model, counts, layer.prior)
        bank = problem.regularizer
        matrix = dense(bank.transform, (8, 9))
        spectral = dense(lambda x: problem.basis.filter(x, problem.prior_majorant), (8, 9))
        np.testing.assert_allclose(spectral, matrix.T @ matrix, atol=1e-12)
    weights, rounding = (
        t.expand(1, 1, 5, 8, 9).numpy().ravel() for t in (bank.weights, bank.rounding)
    )

    def penalty(x):
        pairs, kept = cp.vstack([half @ x for half in np.split(matrix, 2)]), cp.Variable((2, 360))
        return weights @ cp.norm(kept, axis=0) + cp.sum(cp.square(pairs - kept) @ (0.5 / rounding))

    expected = optimum(model, counts, mu, (8, 9), penalty)
    assert distance(layer.solve(counts, mu, **TIGHT).image, expected) < 2e-3


@pytest.mark.parametrize(
    "make", [lambda: pwp.FilterBank(2), lambda: pwp.TotalVariation(pwp.WeightNetwork())]
)
def test_untrained_priors_are_nearly_tv(make):
    model, counts, _ = problems.deblurring(size=33)
    images = [pwp.ADMM(model, prior).solve(counts, 4, tol=1e-4).image for prior in (make(), None)]
    assert distance(*images) < 0.015


@pytest.mark.parametrize("name", ["filters", "log_weights", "log_rounding", "network.first.bias"])
def test_gradients_reach_the_filter_bank(name):
    model, counts, mu = problems.small("reflect")
    layer = pwp.ADMM(model, shaken(pwp.FilterBank(width=4, depth=1)), mu=mu, iterations=4)

    def run(value):
        return torch.func.functional_call(layer, {f"prior.{name}": value}, counts)

    value = layer.prior.get_parameter(name).detach().requires_grad_()
    assert torch.autograd.gradcheck(run, value, check_forward_ad=True, fast_mode=True)


class Smoother(nn.Module):
    """The proximal map of ½‖∇x‖², so that plug-and-play has a known answer."""

    def forward(self, images, sigma=None):
        self.sigma = sigma
        laplacian = sum(d.T @ d for d in problems.differences((8, 9), False))
        inverse = torch.tensor(np.linalg.inv(np.eye(72) + laplacian))
        return (images.flatten(1) @ inverse).reshape(images.shape)


def test_a_denoiser_that_is_a_prox_gives_that_prior():
    model, counts, mu = problems.small("reflect")
    smoother = Smoother()
    prior = pwp.Denoiser(smoother, takes_sigma=True, scale=7.0)
    image = pwp.ADMM(model, prior).solve(counts, mu, **TIGHT).image
    strength = 1 / (7 * smoother.sigma.item())

    def penalty(x):
        return (
            strength / 2 * sum(cp.sum_squares(d @ x) for d in problems.differences((8, 9), False))
        )

    assert distance(image, optimum(model, counts, mu, (8, 9), penalty)) < 2e-3


class RowDifferences(pwp.Prior):
    def transform(self, x):
        return x.diff(dim=-1)

    def adjoint(self, t):
        return -nn.functional.pad(t, (1, 1)).diff(dim=-1)

    def prox(self, t, step):
        return t.sign() * (t.abs() - step).clamp_min(0)


def test_a_prior_of_the_users_own_matches_cvxpy():
    model, counts, mu = problems.small("reflect")
    across = problems.differences((8, 9), False)[1]
    expected = optimum(model, counts, mu, (8, 9), lambda x: cp.norm1(across @ x))
    assert (
        distance(pwp.ADMM(model, RowDifferences()).solve(counts, mu, **TIGHT).image, expected)
        < 2e-3
    )


@pytest.mark.parametrize("make", [problems.deblurring, problems.ct])
@pytest.mark.parametrize(
    "prior",
    [
        pwp.TotalVariation(torch.linspace(0.5, 1.5, 48)),
        pwp.Denoiser(pwp.Blur(pwp.gaussian_psf(5, 0.8))),
        RowDifferences(),
    ],
)
def test_selection_works_with_every_prior(make, prior):
    model, counts, _ = make(50.0, 48)
    layer = pwp.ADMM(model, prior)
    selection = pwp.select_mu(layer, counts)
    assert selection.converged
    batch, mus = counts.expand(3, *counts.shape), selection.mu * torch.tensor([0.5, 1, 2])
    scores = pwp.WhitenessLoss(reduction="none")(model(layer.solve(batch, mus).image), batch)
    assert scores.argmin() == 1
