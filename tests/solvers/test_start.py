"""Warm starts, single steps and the iterates between."""

import pytest
import torch

import torchpwp as pwp
from experiments import family
from tests import problems
from tests.problems import distance


@pytest.fixture(params=["reflect", "ct"])
def case(request):
    model, counts, mu = problems.small(request.param)
    return pwp.ADMM(model, mu=mu, iterations=6).double(), torch.stack([counts, 2 * counts])[:, None]


def test_steps_states_and_chained_layers_are_one_run(case):
    layer, counts = case
    states, state = layer.states(counts), None
    for expected in states:
        state = layer.step(counts, start=state)
        torch.testing.assert_close(state.image, expected.image)
    assert isinstance(state, pwp.State)
    torch.testing.assert_close(state.image, layer(counts))
    chained = layer(counts, start=state)
    layer.iterations = 12
    images = chained, layer(counts)
    torch.testing.assert_close(*images)
    torch.testing.assert_close(*(torch.autograd.grad(x.norm(), layer.log_mu) for x in images))


@pytest.mark.parametrize("backward", ["unrolled", "checkpoint"])
def test_the_gradient_reaches_a_starting_image(case, backward):
    layer, counts = case
    layer.backward = backward
    start = (0.1 + torch.rand(2, 1, 8, 9, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: layer(counts, start=x), start, fast_mode=True)
    assert torch.autograd.grad(layer(counts, start=start).norm(), start)[0].any()


@pytest.mark.parametrize("make", [problems.deblurring, problems.ct])
def test_a_good_image_is_a_good_start(make):
    model, counts, _ = make()
    best = pwp.reconstruct(counts, model, tol=1e-4)
    for iterations in 1, 3, 10:
        layer = pwp.ADMM(model, mu=best.mu, iterations=iterations)
        warm, cold = (distance(layer(counts, start=x), best.image) for x in (best.image, None))
        assert warm < 0.6 * cold, iterations


def test_mu_and_the_prior_may_change_between_steps(case):
    layer, counts = case
    mus = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64, requires_grad=True)
    priors = [None, pwp.Denoiser(torch.nn.AvgPool2d(3, 1, 1)), pwp.TotalVariation(0.5)]

    def loss(mus):
        state, total = None, 0
        for mu, prior in zip(mus, priors, strict=True):
            state = layer.step(counts, mu, start=state, prior=prior)
            total = total + state.image.square().sum()
        return total

    assert torch.autograd.gradcheck(loss, mus)
    assert torch.autograd.grad(loss(mus), mus)[0].all()


def test_a_bad_start_is_named(case):
    layer, counts = case
    with pytest.raises(ValueError, match="start has shape"):
        layer(counts, start=torch.ones(9, 8))
    with pytest.raises(ValueError, match="start must be finite"):
        layer(counts, start=torch.full((8, 9), torch.nan))
    with pytest.raises(ValueError, match="another problem"):
        layer(counts[0], start=layer.step(counts))


@pytest.mark.parametrize("kind", family.KINDS)
def test_fifty_steps_come_near_the_solution_under_any_physics(kind):
    model, counts, truth = family.drawn(kind, 3000)
    layer = pwp.ADMM(model)
    solution = layer.solve(counts, tol=3e-4).image
    with torch.no_grad():
        assert problems.snr(layer(counts), truth) > problems.snr(solution, truth) - 0.3
