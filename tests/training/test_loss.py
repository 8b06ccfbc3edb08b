"""The loss of one step, and the modules that it trains."""

import math

import pytest
import torch
from torch import nn

import torchpwp as pwp
from tests.problems import ROOT, snr
from tests.solvers.torch_tools import convolutions
from torchpwp.solvers.assembly import problem_of_counts
from torchpwp.training.equivariance import RandomRotation, revealed_error

DENOISING = pwp.Emission(pwp.Identity())
QUICK = {"steps": 2, "batch_size": 2, "validate_every": 2}


def scan(turn, views=24, side=24):
    radon = pwp.Radon(pwp.ParallelBeam((side, side), torch.arange(views) * turn / views, side))
    return pwp.Transmission(radon, 5000.0)


def shapes_seen_by(module):
    shapes = set()
    module.register_forward_pre_hook(lambda _, given: shapes.add(tuple(given[0].shape[1:])))
    return shapes


def test_a_plain_loop_learns_from_counts_alone():
    truth = (3 * (1 + torch.sin(2 * torch.arange(32.0) + 7 * torch.rand(4, 1, 1)))).expand(
        -1, 32, -1
    )
    counts, layer = DENOISING.sample(truth), pwp.Unrolled(DENOISING, convolutions())
    before, loss = snr(layer(counts).detach(), truth), pwp.TrainingLoss(layer)
    optimizer = torch.optim.Adam(loss.parameters(), 0.02)
    for _ in range(60):
        optimizer.zero_grad()
        loss(counts).backward()
        optimizer.step()
    assert snr(layer(counts).detach(), truth) > before + 2


def test_it_is_the_loss_that_train_lowers_and_validates_on():
    truth = 9 * torch.rand(1, 16, 16)
    counts, module = DENOISING.sample(truth), convolutions()
    loss = pwp.TrainingLoss(module, "supervised")
    expected = [loss.train(mode)(counts, DENOISING, truth=truth).item() for mode in (True, False)]
    run = pwp.train(counts, DENOISING, module, objective="supervised", truth=truth, **QUICK)
    assert [run.losses[0], run.validation[0]] == pytest.approx(expected, rel=1e-5)


def test_an_admm_layer_trains_its_mu():
    layer = pwp.ADMM(DENOISING, mu=20.0, iterations=20)
    counts = DENOISING.sample(torch.full((2, 24, 24), 9.0))
    pwp.train(counts, DENOISING, layer, steps=20, batch_size=2, learning_rate=0.5)
    assert layer.log_mu.exp() < 5


@pytest.mark.parametrize(
    "operator",
    [
        pwp.Identity(ndim=3),
        pwp.Blur(pwp.gaussian_psf((3, 3, 3), 0.7)),
        pwp.Radon(
            pwp.ConeBeam(
                (10, 12, 12), torch.arange(8.0), (12, 16), source_distance=40, detector_distance=10
            )
        ),
    ],
)
def test_a_3d_module_sees_volumes_and_their_crops(operator):
    model, module = pwp.Emission(operator), nn.Conv3d(1, 1, 3, padding=1)
    counts, shapes = model.sample(5 * torch.rand(2, 10, 12, 12)), shapes_seen_by(module)
    assert pwp.reconstruct(counts, model, module).image.shape == (2, 10, 12, 12)
    assert shapes == {(1, 10, 12, 12)}
    shapes.clear()
    pwp.train(counts, model, module, crop=8, equivariant=True, **QUICK)
    assert shapes == {(1, 10, 12, 12) if operator.scan_geometry() else (1, 8, 8, 8)}


@pytest.mark.parametrize("model", [DENOISING, scan(math.pi, side=12)])
def test_channels_and_a_guide_reach_the_module_in_order(model):
    counts, guide = model.sample(0.1 * torch.rand(2, 3, 12, 12)), torch.rand(2, 12, 12)
    module, given = nn.Conv2d(4, 3, 1), []
    module.register_forward_pre_hook(lambda _, inputs: given.append(inputs[0]))
    layer = pwp.Unrolled(model, module, channels=3)
    together = layer(counts, guide=guide)
    assert torch.equal(given[0][:, 3], guide)
    torch.testing.assert_close(layer(counts[1], guide=guide[1]), together[1], atol=1e-4, rtol=1e-3)
    items = [{"counts": y, "guide": g} for y, g in zip(counts, guide, strict=True)]
    pwp.train(items, model, layer, equivariant=True, crop=8, **QUICK)
    assert {inputs.shape[1] for inputs in given} == {4}
    with pytest.raises(ValueError, match="last leading dimension is 3"):
        layer(counts[:, :2], guide=guide)
    with pytest.raises(ValueError, match="guide has shape"):
        layer(counts, guide=torch.rand(5, 12, 12))


def test_a_colour_denoiser_trains():
    module = nn.Conv2d(3, 3, 3, padding=1)
    counts, shapes = DENOISING.sample(9 * torch.rand(2, 3, 12, 12)), shapes_seen_by(module)
    pwp.train(counts, DENOISING, pwp.Denoiser(module, channels=3), crop=8, iterations=3, **QUICK)
    assert shapes == {(3, 8, 8)}


def test_a_list_has_one_module_for_each_stage():
    first, second = convolutions(), nn.Conv2d(1, 1, 3, padding=1)
    counts = DENOISING.sample(9 * torch.rand(12, 12))
    both = pwp.Unrolled(DENOISING, nn.ModuleList([first, first]))(counts)
    torch.testing.assert_close(both, pwp.Unrolled(DENOISING, first, stages=2)(counts))
    pwp.TrainingLoss(nn.ModuleList([first, second]))(counts, DENOISING).backward()
    assert second.weight.grad.any()
    assert first[0].weight.grad.any()
    with pytest.raises(ValueError, match="stages is 3"):
        pwp.Unrolled(DENOISING, nn.ModuleList([first]), stages=3)


def test_equivariance_acts_only_where_the_scan_misses_something():
    axis = torch.linspace(-1, 1, 24)
    error = pwp.Blur(pwp.gaussian_psf(7, 1.2))(torch.randn(16, 24, 24))
    error = error * (0.9 - torch.hypot(axis[:, None], axis)).clamp_min(0)

    def share(model):
        problem = problem_of_counts(model, model.sample(0.01 + 0 * error), pwp.TotalVariation())
        return (
            revealed_error(problem, error, RandomRotation(16, 2), 1).square().sum()
            / error.square().sum()
        )

    assert share(scan(math.pi / 2)) > 3 * share(scan(math.pi))
    assert share(pwp.Emission(pwp.Blur(pwp.gaussian_psf(7, 1.0)))) < 0.01


def test_a_pickled_loss_keeps_its_layer_and_its_settings():
    stored = torch.load(ROOT / "tests/fixtures/training_loss_v4.pt", weights_only=False)
    loss, counts = stored["loss"], torch.arange(512.0).reshape(2, 16, 16) % 7
    torch.testing.assert_close(loss.layer(counts), stored["image"], atol=1e-4, rtol=1e-4)
    assert loss.equivariant
    assert loss(counts).isfinite()
