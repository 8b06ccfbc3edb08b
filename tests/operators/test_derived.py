"""Binning, stacks, adjoints from autograd, and gradients to a geometry."""

import math
from dataclasses import replace

import pytest
import torch
from torch import nn

import torchpwp as pwp
from experiments.clean_scans import Ellipse, picture, sinogram
from tests import problems
from tests.problems import distance, snr
from tests.solvers.torch_tools import Smear, blur
from torchpwp.operators.tomography.radon import PatchRadon

PARTS = [Ellipse(3 + 5j, 14, 9, 0.4, 0.05), Ellipse(-8 - 6j, 6, 6, 0, 0.05)]
BUMP = [
    Ellipse(7 + 8j, r, r, 0, 0.01 * math.sin(r / 4)) for r in torch.arange(1, 12, 0.25).tolist()
]
ANGLES = torch.linspace(0.2, 6, 16, dtype=torch.float64)


class Halving(pwp.LinearOperator):
    image_shape = (12, 12)

    def forward(self, x):
        return x[..., ::2, :] + x[..., 1::2, :]


@pytest.mark.parametrize(
    "operator",
    [pwp.Bin((3, 2)), pwp.Bin(2) @ blur(), pwp.Stack([blur(), Smear()]), Smear(), Halving()],
)
def test_the_adjoint_is_exact(operator):
    x = torch.randn(2, 3, 12, 12, dtype=torch.float64)
    y = torch.randn_like(operator(x))
    with torch.inference_mode():
        torch.testing.assert_close((operator(x) * y).sum(), (x * operator.adjoint(y)).sum())


def test_bin_and_stack_are_what_they_say():
    x = torch.rand(3, 12, 12)
    torch.testing.assert_close(pwp.Bin(2)(x), 4 * nn.functional.avg_pool2d(x, 2))
    torch.testing.assert_close(pwp.Stack([blur(), Smear()])(x)[:, 1], Smear()(x))
    with pytest.raises(ValueError, match="does not divide into"):
        pwp.Bin(5)(x)
    with pytest.raises(ValueError, match="Stack of 2"):
        pwp.ADMM(pwp.Emission(pwp.Stack([blur(), blur()])))(x)


@pytest.mark.parametrize("prior", ["tv", "network"])
def test_finer_pixels_and_crossed_views_give_a_better_picture(prior):
    truth, streak = 60 * problems.camera(), pwp.gaussian_psf((1, 11), 2.5)

    def restored(operator, exposure=1.0):
        model = pwp.Emission(operator, exposure=exposure)
        return pwp.reconstruct(y := model.sample(truth), model, prior).image, y

    fine, y = restored(pwp.Bin(2) @ blur())
    assert snr(fine, truth) > snr(pwp.Bin(2).adjoint(y) / 4, truth) + 1
    both = restored(pwp.Stack([pwp.Blur(streak), pwp.Blur(streak.T)]))[0]
    assert snr(both, truth) > snr(restored(pwp.Blur(streak), 2.0)[0], truth) + 0.5


@pytest.mark.parametrize("wrong", [lambda y: Smear().adjoint(y) / 1.1, Smear()])
def test_a_wrong_adjoint_is_noticed_at_every_call(wrong):
    layer = pwp.ADMM(pwp.Emission(type("Wrong", (Smear,), {"adjoint": lambda _, y: wrong(y)})()))
    for _ in range(2):
        with pytest.warns(UserWarning, match="adjoint is not that of the forward map"):
            layer(torch.ones(12, 12))


def test_an_adjoint_from_autograd_asks_for_the_shape_that_it_lacks():
    operator = Halving()
    operator.image_shape = None
    with pytest.raises(ValueError, match="set its image_shape"):
        operator.adjoint(torch.ones(6, 12))


def fan(**given):
    sizes = {"source_distance": 90, "detector_distance": 40, "detector_size": 1.4}
    return pwp.FanBeam((48, 48), given.pop("angles", ANGLES), 56, **sizes, **given)


@pytest.mark.parametrize("name", ["angles", "detector_offset", "axis_offset"])
def test_a_geometrys_gradient_is_that_of_the_exact_scan(name):
    x, weights = picture(BUMP, 48).double(), torch.linspace(-1, 1, 56).double().expand(16, -1)
    value = ANGLES if name == "angles" else torch.tensor(0.4, dtype=torch.float64)
    step = 0.02 if name == "angles" else 0.5
    above, below = (torch.tensor(sinogram(BUMP, fan(**{name: value + s}))) for s in (step, -step))
    exact = ((above - below) * weights).sum(1) / (2 * step)

    def moments(value):
        return (pwp.Radon(fan(**{name: value}))(x) * weights).sum(1)

    assert distance(torch.func.jvp(moments, (value,), (torch.ones_like(value),))[1], exact) < 0.05
    radon = pwp.Radon(fan(**{name: nn.Parameter(value.clone())}))
    (radon.adjoint(weights) * x).sum().backward()
    assert distance(getattr(radon, name).grad, exact.sum_to_size(value.shape or 1)) < 0.05


def test_descent_finds_the_offset_of_a_scan():
    scan = pwp.ParallelBeam((48, 48), torch.arange(30) * 2 * math.pi / 30, 48)
    y = torch.poisson(
        2000 * torch.tensor(-sinogram(PARTS, replace(scan, detector_offset=1.5))).exp()
    )
    offset = nn.Parameter(torch.tensor(0.0))
    model = pwp.Transmission(pwp.Radon(replace(scan, detector_offset=offset)), 2000.0)
    layer, optimizer = pwp.ADMM(model, mu=0.003, iterations=6), torch.optim.Rprop([offset], 0.4)
    for _ in range(12):
        optimizer.zero_grad()
        ((model(layer(y.float())) - y) ** 2 / y).mean().backward()
        optimizer.step()
    assert model.operator.geometry.detector_offset == pytest.approx(1.5, abs=0.15)


def test_other_lengths_of_a_geometry_warn_in_forward_mode():
    def project(size):
        return pwp.Radon(fan(pixel_size=size))(torch.ones(48, 48))

    with pytest.warns(UserWarning, match="pixel_size requires a gradient"):
        torch.func.jvp(project, (torch.tensor(1.0),), (torch.tensor(1.0),))


@pytest.mark.parametrize("corner", [(0, 0), (5, 29), (17, 16)])
@pytest.mark.parametrize("scan", [fan(axis_offset=2), pwp.ParallelBeam((48, 48), ANGLES, 40)])
def test_a_patch_has_all_the_rays_that_cross_it(scan, corner):
    patch, image = PatchRadon(scan, corner, 16), torch.zeros(2, 48, 48)
    patch.pixels_of(image).uniform_()
    whole, part = pwp.Radon(scan)(image), patch(patch.pixels_of(image))
    assert distance(part, patch.rays_of(whole)) < 1e-4
    assert part.sum().item() == pytest.approx(whole.sum().item(), rel=1e-4)
