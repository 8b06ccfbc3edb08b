import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import torchpwp as pwp
from tests import problems
from tests.problems import Binning, dense, distance
from torchpwp.operators.basis import Basis

SHAPE = (8, 10)


def parts():
    scan = pwp.ParallelBeam(
        SHAPE, np.arange(9) * math.pi / 9, 13, pixel_size=0.3, detector_size=0.3
    )
    return pwp.Blur(pwp.gaussian_psf(3, 0.8) * torch.tensor([0.7, 1, 1.3])), pwp.Radon(scan)


def example(name):
    """An operator, and its matrix from those of its parts."""
    blur, radon = parts()
    b = dense(blur, SHAPE)
    return {
        "blurred sinogram": (blur @ radon, dense(blur, (9, 13)) @ dense(radon, SHAPE)),
        "binned blur": (Binning() @ blur, dense(Binning(), SHAPE) @ b),
        "sum": (blur + pwp.Identity() * 0.5, b + 0.5 * np.eye(80)),
        "multiple": (np.float64(2) * blur, 2 * b),
        "nested": (
            radon @ (torch.tensor(3.0) * blur + blur @ blur),
            dense(radon, SHAPE) @ (3 * b + b @ b),
        ),
    }[name]


NAMES = ["blurred sinogram", "binned blur", "sum", "multiple", "nested"]


@pytest.mark.parametrize("name", NAMES)
def test_the_matrix_its_adjoint_and_its_bound(name):
    operator, matrix = example(name)
    x, basis = torch.zeros(SHAPE, dtype=torch.float64), Basis(SHAPE, operator.periodic)
    np.testing.assert_allclose(dense(operator, SHAPE), matrix, atol=1e-12)
    np.testing.assert_allclose(dense(operator.adjoint, operator(x).shape), matrix.T, atol=1e-12)
    gain = operator.gram_bound(basis, x)
    bound = dense(lambda x: basis.filter(x, gain), SHAPE)
    assert 0.5 < np.linalg.eigvals(np.linalg.solve(bound, matrix.T @ matrix)).real.max() <= 1


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_solutions_match_cvxpy(name):
    operator, truth = example(name)[0], problems.camera(10)[:8].double()
    model = pwp.Emission(operator, exposure=20, background=0.2)
    if name == "blurred sinogram":
        model = pwp.Transmission(operator, 200.0)
    counts = model.sample(truth)
    found = pwp.ADMM(model).solve(counts, 1.0, tol=1e-6, max_iterations=20000)
    assert distance(found.image, problems.optimum(model, counts, 1.0, SHAPE)) < 2e-3


def test_what_cannot_be_combined_is_named():
    blur, radon = parts()
    with pytest.raises(ValueError, match="3-D data"):
        blur @ pwp.Identity(ndim=3)
    with pytest.raises(ValueError, match="different shapes"):
        (blur + radon)(torch.ones(SHAPE))
    with pytest.raises(ValueError, match="single number"):
        torch.ones(3) * blur
    with pytest.raises(TypeError, match="@"):
        blur * radon


class Correlation(pwp.LinearOperator):
    """A user's own operator, with a parameter."""

    def __init__(self, kernel, periodic=False):
        super().__init__()
        self.kernel, self.periodic = kernel, periodic

    def forward(self, x):
        return self._apply_kernel(x, self.kernel)

    def adjoint(self, y):
        return self._apply_kernel(y, self.kernel.flip(0, 1))

    def _apply_kernel(self, x, kernel):
        mode = "circular" if self.periodic else "constant"
        padded = functional.pad(x.reshape(-1, 1, *x.shape[-2:]), (1,) * 4, mode)
        return functional.conv2d(padded, kernel[None, None]).reshape(x.shape)


TRAINED = {
    "own": Correlation,
    "own periodic": lambda kernel: Correlation(kernel, True),
    "binned blur": lambda kernel: Binning() @ pwp.Blur(kernel),
    "blurred sinogram": lambda kernel: pwp.Blur(kernel) @ parts()[1],
    "multiple": lambda kernel: kernel.square().sum() * parts()[1],
    "matrix": lambda k: pwp.Matrix(torch.kron(k, torch.eye(27))[:, :80], SHAPE, (81,)),
}


@pytest.mark.parametrize("iterations", [1, 5])
@pytest.mark.parametrize("name", TRAINED)
def test_gradients_to_an_operators_parameters_match_finite_differences(name, iterations):
    kernel = pwp.gaussian_psf(3, 0.8).double() * (1 + 0.2 * torch.rand(3, 3))
    counts = pwp.Emission(TRAINED[name](kernel)).sample(30 * problems.camera(10)[:8].double())
    layer = pwp.ADMM(mu=2.0, iterations=iterations)

    def loss(kernel):
        return layer(counts, model=pwp.Emission(TRAINED[name](kernel), background=0.1)).norm()

    found, step = torch.autograd.grad(loss(kernel.requires_grad_()), kernel)[0], torch.randn(3, 3)
    with torch.no_grad():  # So that remembered bounds take part.
        expected = (
            loss(kernel + 1e-7 * step.double()) - loss(kernel - 1e-7 * step.double())
        ) / 2e-7
    assert float((found * step).sum()) == pytest.approx(float(expected), rel=1e-4)


def test_the_gradient_of_a_measured_bound_holds_in_float32_and_forward_mode():
    counts = pwp.Emission(Binning()).sample(9 * problems.camera(48))

    def loss(sigma):
        model = pwp.Emission(Binning() @ pwp.Blur(pwp.gaussian_psf(7, sigma)))
        return pwp.ADMM(model, iterations=5)(counts.to(sigma)).std()

    sigma = torch.tensor(1.2, dtype=torch.float64)
    expected = float((loss(sigma + 1e-6) - loss(sigma - 1e-6)).detach()) / 2e-6
    assert torch.func.grad(loss)(sigma.float()).item() == pytest.approx(expected, rel=2e-3)
    assert torch.func.jacfwd(loss)(sigma).item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_blind_width_is_fitted_through_a_composed_operator():
    def model(sigma):
        return pwp.Emission(Binning() @ pwp.Blur(pwp.gaussian_psf(13, sigma)), background=0.1)

    truth = 3000 * problems.phantom(48)
    counts, log_sigma = model(1.5).sample(truth), nn.Parameter(torch.tensor(0.0))
    layer = pwp.ADMM(mu=500.0, iterations=40)
    optimizer = torch.optim.Adam([log_sigma, layer.log_mu], lr=0.05, betas=(0.5, 0.9))
    for _ in range(30):
        optimizer.zero_grad()
        (layer(counts, model=model(log_sigma.exp())) - truth).square().mean().log().backward()
        optimizer.step()
        optimizer.param_groups[0]["lr"] *= 0.95
    assert log_sigma.exp().item() == pytest.approx(1.5, rel=0.05)
