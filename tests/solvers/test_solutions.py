import numpy as np
import pytest
import scipy.optimize
import torch

import torchpwp as pwp
from experiments import cases
from tests import problems
from tests.problems import distance, optimum

TIGHT = {"tol": 1e-6, "max_iterations": 30_000}


@pytest.mark.parametrize("update", ["exact", "preconditioned", "linearized", "auto"])
@pytest.mark.parametrize("kind", problems.SMALL)
def test_reaches_the_optimum_of_cvxpy(kind, update):
    model, counts, mu = problems.small(kind)
    if update == "exact" and kind in ("reflect asymmetric", "matrix", "pet", "ct"):
        with pytest.raises(ValueError, match="use update='preconditioned'"):
            pwp.ADMM(model, update=update)
        return
    solution = pwp.ADMM(model, update=update).solve(counts, mu, **TIGHT)
    assert solution.converged
    assert distance(solution.image, optimum(model, counts, mu, (8, 9))) < 2e-3


def test_a_single_beta_reaches_the_same_optimum():
    model, counts, mu = problems.small("periodic")
    image = pwp.ADMM(model, beta=1.0).solve(counts, mu, **TIGHT).image
    assert distance(image, optimum(model, counts, mu, (8, 9))) < 2e-3


def test_arrays_a_mask_and_zero_background():
    mask, exposure = torch.rand(8, 9) > 0.2, 0.5 + torch.rand(8, 9)
    model = pwp.Emission(pwp.Blur(pwp.gaussian_psf(3, 0.8)), exposure=exposure, mask=mask)
    counts = problems.small("reflect")[1].where(mask, torch.nan)
    image = pwp.ADMM(model).solve(counts, 3.0, **TIGHT).image
    assert distance(image, optimum(model, counts, 3.0, (8, 9))) < 2e-3


@pytest.mark.parametrize("background", [2.0, 40.0])
def test_transmission_with_background_matches_scipy(background):
    plain, _, mu = problems.small("ct")
    model = pwp.Transmission(plain.operator, 60.0, background=background)
    counts = model.sample(torch.linspace(0, 1, 72).double().reshape(8, 9).round())
    matrix, y = problems.dense(model.operator, (8, 9)), counts.numpy().ravel()
    down, right = problems.differences((8, 9), False)

    def objective(x, rounding):
        beam = 60 * np.exp(-matrix @ x)
        size = np.sqrt((down @ x) ** 2 + (right @ x) ** 2 + rounding**2)
        slope = down.T @ (down @ x / size) + right.T @ (right @ x / size)
        slope -= mu * matrix.T @ (beam * (1 - y / (beam + background)))
        return size.sum() + mu * (beam - y * np.log((beam + background) / (y + 1))).sum(), slope

    x = np.full(72, 0.3)
    for rounding in 1e-2, 1e-3, 1e-4, 1e-5:
        options = {"maxiter": 9999, "maxfun": 99999, "ftol": 1e-15, "gtol": 1e-9}
        x = scipy.optimize.minimize(
            objective, x, (rounding,), "L-BFGS-B", True, bounds=[(0, None)] * 72, options=options
        ).x
    image = pwp.ADMM(model).solve(counts, mu, **TIGHT).image
    assert distance(image.ravel(), torch.tensor(x)) < 2e-3


@pytest.mark.parametrize(("peak", "mu"), [(1.5, 1.0), (20, 4.0), (1000, 45.0)])
@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_deblurring_is_within_one_percent_after_150_steps(peak, mu, boundary):
    model, counts, _ = problems.deblurring(peak, 128, boundary)
    layer = pwp.ADMM(model, mu=mu)
    limit = layer.solve(counts, tol=0, max_iterations=2000).image
    assert distance(layer.solve(counts, max_iterations=150).image, limit) < 0.01


@pytest.mark.parametrize(("flux", "mu"), [(10, 1.0), (1000, 0.14)])
def test_ct_is_within_one_percent_after_100_steps(flux, mu):
    model, counts, _ = problems.ct(flux, 128, 64)
    layer = pwp.ADMM(model, mu=mu)
    limit = layer.solve(counts, tol=0, max_iterations=1000).image
    assert distance(layer.solve(counts, max_iterations=100).image, limit) < 0.01


def test_the_length_unit_changes_nothing_but_the_scale():
    model, counts, _ = problems.ct()
    in_mm = pwp.FanBeam(
        (64, 64),
        problems.fan().angles,
        64,
        source_distance=300,
        detector_distance=200,
        pixel_size=100 / 64,
        detector_size=100 / 64 / 0.6,
    )
    expected = pwp.ADMM(model, iterations=15)(counts, 0.5) / 10
    found = pwp.ADMM(pwp.Transmission(pwp.Radon(in_mm), 100.0), iterations=15)(counts, 0.05)
    assert distance(found, expected) < 1e-4


def test_each_sample_stops_on_its_own():
    model, _, truth = problems.deblurring(1.0)
    counts = model.sample(torch.tensor([2.0, 30, 900])[:, None, None, None] * truth)
    layer, mus = pwp.ADMM(model), torch.tensor([0.3, 5, 40])
    together = layer.solve(counts, mus)
    assert together.converged.shape == (3, 1)
    assert len(together.iterations.unique()) > 1
    for index in range(3):
        alone = layer.solve(counts[index, 0], mus[index])
        assert alone.iterations == together.iterations[index, 0]
        assert distance(together.image[index, 0], alone.image) < 1e-5


def test_a_warm_start_continues_where_it_stopped():
    model, counts, _ = problems.deblurring()
    layer = pwp.ADMM(model, mu=4.0, iterations=37)
    first = layer.solve(counts, max_iterations=14)
    assert not first.converged
    assert "did not converge in 14" in first.message
    second = layer.solve(counts, max_iterations=23, tol=0, state=first.state)
    torch.testing.assert_close(second.image, layer(counts).detach())
    with pytest.raises(ValueError, match="another problem"):
        layer.solve(counts[:32], state=first.state)


@pytest.mark.parametrize("beta", [1e-7, 1e7])
def test_a_stall_is_not_convergence(beta):
    model, counts, _ = problems.deblurring()
    assert not pwp.ADMM(model, beta=beta).solve(counts, 4.0, max_iterations=200).converged


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_constant_counts_give_a_constant_image(level):
    layer = pwp.ADMM(pwp.Emission(pwp.Blur(pwp.gaussian_psf(5, 1.0))))
    solution = layer.solve(torch.full((16, 16), level))
    assert solution.converged
    torch.testing.assert_close(solution.image, torch.full((16, 16), level), rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    ("counts", "mu", "message"),
    [
        (-torch.ones(8, 8), 1, "counts must not be negative"),
        (torch.full((8, 8), torch.nan), 1, "counts must be finite, but holds NaN"),
        (torch.full((8, 8), torch.inf), 1, "infinite"),
        (torch.ones(8), 1, "at least 2 dimensions"),
        (torch.ones(0, 8, 8), 1, "empty"),
        (torch.ones(8, 8), 0, "mu must be positive"),
        (torch.ones(8, 8), torch.ones(8), "does not align"),
        (torch.ones(2, 1, 8, 8), torch.ones(1, 2), "does not align"),
    ],
)
def test_bad_input_is_named(counts, mu, message):
    layer = pwp.ADMM(pwp.Emission(pwp.Identity()))
    for call in layer, layer.solve:
        with pytest.raises(ValueError, match=message):
            call(counts, mu)


@pytest.mark.parametrize(
    "option", [{"update": "fft"}, {"backward": "x"}, {"mu": -1}, {"beta": 0}, {"iterations": 0}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        pwp.ADMM(pwp.Emission(pwp.Identity()), **option)


def test_rebalancing_speeds_up_stars_and_spares_a_flat_image(monkeypatch):
    stars, model = cases.star_field(0, count=40), pwp.Emission(pwp.Identity())
    sparse = model.sample(0.1 * problems.phantom(96))

    def steps():
        flat, bright = (
            pwp.ADMM(model).solve(sparse, 0.005),
            pwp.ADMM(stars.model).solve(stars.counts, 2.0),
        )
        assert flat.converged & bright.converged
        return int(flat.iterations), int(bright.iterations)

    adapted = steps()
    monkeypatch.setattr("torchpwp.solvers.convergence._ADAPT_AT", ())
    fixed = steps()
    assert adapted[0] == fixed[0]
    assert adapted[1] < 0.8 * fixed[1]
