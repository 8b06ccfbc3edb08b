"""Count models of a user's own, which give only their response."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

import torchpwp as pwp
from tests import problems
from tests.problems import distance
from torchpwp.models.base import CountModel

TIGHT = {"tol": 1e-7, "max_iterations": 5000}
BLUR = pwp.Blur(pwp.gaussian_psf(3, 0.6))
# Each response, with the image's peak and the exposure.
RESPONSES = {
    "dead time": (lambda t: t / (1 + t / 50), 60, 2.0),
    "gamma": (lambda t: t**1.5, 10, 1.0),
    "root": (lambda t: t**0.5, 100, 5.0),
    "spectrum": (lambda t: 0.6 * torch.exp(-0.5 * t) + 0.4 * torch.exp(-2 * t), 3, 200.0),
}


def with_response(function, base=CountModel):
    return type("Mine", (base,), {"response": lambda self, projected: function(projected)})


class DeadTime(CountModel):
    def __init__(self, operator, **keywords):
        super().__init__(operator, **keywords)
        self.limit = nn.Parameter(torch.tensor(50.0))

    def response(self, projected):
        return projected / (1 + projected / self.limit)


def draw(model, peak, size=8, dtype=torch.float64):
    truth = torch.full((size, size), 0.2 * peak, dtype=dtype)
    truth[size // 4 : -size // 4, size // 3 :] = peak
    return model.sample(truth, torch.Generator().manual_seed(0)), truth


def test_the_rate_follows_its_formula_and_is_continued_below_zero():
    model = with_response(lambda t: t**1.5)(pwp.Identity(), exposure=2.0, background=1.0)
    x = torch.tensor([[-1e-3, 0.0, 4.0]], requires_grad=True)
    torch.testing.assert_close(model(x), torch.tensor([[1.0, 1.0, 17.0]]))
    torch.testing.assert_close(
        torch.autograd.grad(model(x).sum(), x)[0], torch.tensor([[0, 0, 6.0]])
    )
    falling = with_response(lambda t: torch.exp(-t))(pwp.Identity())
    torch.testing.assert_close(falling(x - 1), torch.exp(1 - x))


def test_the_identity_is_emission():
    keywords = {"background": 0.5, "exposure": 2.0, "read_noise": 1.0, "mask": torch.eye(8) == 0}
    ours, theirs = with_response(lambda t: t)(BLUR, **keywords), pwp.Emission(BLUR, **keywords)
    counts, _ = draw(theirs, 5)
    assert distance(*(pwp.ADMM(m).solve(counts, 2, **TIGHT).image for m in (ours, theirs))) < 1e-5


@pytest.mark.parametrize(("flux", "background"), [(100.0, 0.0), (5.0, 0.5)])
def test_an_exponential_is_transmission(flux, background):
    radon = pwp.Radon(problems.fan(12, 10))
    ours = with_response(lambda t: torch.exp(-t))(radon, exposure=flux, background=background)
    theirs = pwp.Transmission(radon, flux, background=background)
    counts, _ = draw(theirs, 0.4, 12)
    solutions = [pwp.ADMM(m).solve(counts, 0.5, tol=1e-5) for m in (ours, theirs)]
    assert solutions[0].converged
    assert distance(solutions[0].image, solutions[1].image) < 1e-3


class Ridge(pwp.Prior):
    def prox(self, t, step):
        return t / (1 + step)


@pytest.mark.parametrize("name", RESPONSES)
def test_the_solution_is_scipys(name):
    g, peak, exposure = RESPONSES[name]
    model = with_response(g)(BLUR, exposure=exposure, background=0.5)
    counts, truth = draw(model, peak)
    mu = peak**2 / 5

    def objective(values):
        x = torch.tensor(values.reshape(8, 8), requires_grad=True)
        rate = exposure * g(BLUR(x)) + 0.5
        loss = (x**2).sum() / 2 / mu + (rate - counts * rate.log()).sum()
        return float(loss.detach()), torch.autograd.grad(loss, x)[0].numpy().ravel()

    options = {"ftol": 1e-16, "gtol": 1e-10}
    best = scipy.optimize.minimize(
        objective, truth.numpy().ravel(), jac=True, bounds=[(1e-9, np.inf)] * 64, options=options
    )
    image = pwp.ADMM(model, Ridge()).solve(counts, mu, **TIGHT).image
    assert distance(image, torch.tensor(best.x).view(8, 8)) < 1e-4


@pytest.mark.parametrize("name", RESPONSES)
def test_darkness_and_counts_beyond_the_range_give_finite_images_and_gradients(name):
    g, peak, exposure = RESPONSES[name]
    model = with_response(g)(BLUR, exposure=exposure)
    counts = draw(model, peak, 12, torch.float32)[0].repeat(3, 1, 1)
    counts[0, :6], counts[1, 5:7, 5:7], counts[2] = 0, 300, 0
    layer = pwp.ADMM(model, iterations=30)
    image = layer(counts.requires_grad_())
    assert distance(image[:1].detach(), layer(counts[:1]).detach()) < 1e-3
    for gradient in torch.autograd.grad(image.sum(), [counts, layer.log_mu]):
        assert gradient.isfinite().all()


@pytest.mark.parametrize("name", ["dead time", "root"])
def test_a_concave_response_does_not_cycle_in_the_dark(name):
    g, peak, exposure = RESPONSES[name]
    model = with_response(g)(BLUR, exposure=exposure)
    truth = draw(model, peak, 16, torch.float32)[1]
    truth[:3] = 0
    counts = model.sample(truth).expand(3, 16, 16)
    assert pwp.ADMM(model).solve(counts, [2.0, 20, 200], max_iterations=500).converged.all()


@pytest.mark.parametrize(
    ("backward", "iterations"), [("unrolled", 6), ("checkpoint", 6), ("implicit", 200)]
)
def test_gradients_match_finite_differences(backward, iterations):
    model = DeadTime(BLUR, background=nn.Parameter(torch.tensor(0.5))).double()
    counts, truth = draw(model, 60)
    layer = pwp.ADMM(model, mu=5.0, iterations=iterations, backward=backward).double()
    leaves = [(counts := counts + 0.25).requires_grad_(), *layer.parameters()]
    assert len(leaves) == 4

    def loss():
        return (layer(counts) - truth).square().mean()

    for leaf, gradient in zip(leaves, torch.autograd.grad(loss(), leaves), strict=True):
        step = 1e-5 * (1 + torch.rand_like(leaf))
        with torch.no_grad():
            above = (leaf.add_(step), loss())[1]
            below = (leaf.sub_(2 * step), loss())[1]
            leaf.add_(step)
        tolerance = 1e-2 if backward == "implicit" else 1e-4
        assert float((gradient * step).sum()) == pytest.approx(float(above - below) / 2, tolerance)


def test_it_runs_under_inference_mode_and_torch_func():
    model = DeadTime(BLUR)
    counts, _ = draw(model, 60)
    layer = pwp.ADMM(model, iterations=3)
    image = layer(counts.requires_grad_())
    with torch.inference_mode():
        torch.testing.assert_close(layer(counts), image)
    expected = torch.autograd.grad(image.sum(), counts)[0]
    torch.testing.assert_close(torch.func.grad(lambda y: layer(y).sum())(counts), expected)


@pytest.mark.slow
def test_the_layer_exports():
    layer = pwp.ADMM(model := DeadTime(BLUR, background=1.0), iterations=1)
    counts, _ = draw(model, 60, 8, torch.float32)
    exported = torch.export.export(layer, (counts,)).module()
    assert distance(exported(counts + 1), layer(counts + 1)) < 1e-5


def test_an_unrolled_module_trains_the_response():
    model = DeadTime(BLUR, background=1.0)
    counts, truth = draw(model, 60, 16, torch.float32)
    layer = pwp.Unrolled(model, nn.Conv2d(1, 1, 3, padding=1))
    (slope,) = torch.autograd.grad((layer(counts) - truth).square().mean(), model.limit)
    assert 0 < slope.abs() < torch.inf


def test_a_response_may_differ_from_pixel_to_pixel():
    gains = 1 + torch.rand(8, 8, dtype=torch.float64)
    ours, theirs = with_response(lambda t: gains * t)(BLUR), pwp.Emission(BLUR, exposure=gains)
    counts, _ = draw(theirs, 20)
    assert distance(*(pwp.ADMM(m).solve(counts, 2, **TIGHT).image for m in (ours, theirs))) < 1e-5


@pytest.mark.parametrize(("base", "arguments"), [(pwp.Emission, ()), (pwp.Transmission, (1.0,))])
def test_only_a_subclass_that_keeps_the_response_keeps_the_closed_form(base, arguments):
    g = RESPONSES["dead time"][0]
    changed, general = with_response(g, base)(BLUR, *arguments), with_response(g)(BLUR)
    counts, _ = draw(general, 60)
    assert torch.equal(*(pwp.ADMM(model, iterations=3)(counts) for model in (changed, general)))
    assert not changed.is_linear()
    kept = type("Kept", (base,), {})(BLUR, *arguments).likelihood_of(counts)
    assert type(kept) is type(base(BLUR, *arguments).likelihood_of(counts))


def test_halves_and_batches_keep_the_response():
    model = DeadTime(BLUR, background=1.0)
    counts, truth = draw(model, 60)
    first, second, half = model.split_photons(counts)
    assert torch.equal(first + second, counts)
    torch.testing.assert_close(2 * half(truth), model(truth))
    batch = model.for_batch(BLUR, model.likelihood_of(counts))
    torch.testing.assert_close(batch(truth[None])[0], model(truth))


@pytest.mark.parametrize("criterion", ["whiteness", "risk", "held-out", "adp", "nedp"])
def test_every_criterion_finds_a_good_mu(criterion):
    model = DeadTime(BLUR, background=1.0)
    counts, truth = draw(model, 40, 24, torch.float32)
    image = pwp.reconstruct(counts, model, "tv", criterion=criterion).image
    assert problems.snr(image, truth) > 8


@pytest.mark.parametrize(
    ("response", "error", "message"),
    [
        (lambda t: t * torch.exp(-t / 100), ValueError, "must be monotone, but turns near Hx = 90"),
        (lambda t: (t - 3) ** 2, ValueError, "must be monotone"),
        (lambda t: (1 - t).sqrt(), ValueError, "is NaN at 1.4"),
        (lambda t: t / t.max(), ValueError, "element by element"),
        (lambda t: t.sum(), ValueError, "element by element"),
        (torch.ones_like, ValueError, "is constant"),
        (lambda t: t.numpy(), TypeError, "must return a tensor"),
        (lambda t: t.detach(), TypeError, "autograd cannot follow"),
    ],
)
def test_a_bad_response_is_named(response, error, message):
    with pytest.raises(error, match=message):
        pwp.ADMM(with_response(response)(BLUR))(torch.ones(4, 4))


def test_a_response_must_be_a_method():
    with pytest.raises(TypeError, match="has no response"):
        CountModel(BLUR)
    with pytest.raises(AttributeError, match="must be a method"):
        pwp.Emission(BLUR).response = nn.Softplus()
