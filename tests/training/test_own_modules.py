import math

import numpy as np
import pytest
import torch
from torch import nn

import torchpwp as pwp
from tests import problems
from tests.problems import distance, snr
from tests.solvers.torch_tools import PHYSICS, built, convolutions
from torchpwp._app.cli.main import main
from torchpwp.training import loss as losses
from torchpwp.training.frames import Frames
from torchpwp.training.items import Reader

DENOISING = pwp.Emission(pwp.Identity())


def stripes(count, peak=3.0):
    """Too fine for a prior of photographs."""
    phases = 7 * torch.rand(count, 1, 1)
    return (peak * (1 + torch.sin(2 * torch.arange(48.0) + phases))).expand(-1, 48, -1)


def test_a_plain_module_learns_from_counts_alone(tmp_path):
    truth, module = stripes(6), convolutions()
    counts = DENOISING.sample(truth)
    before = snr(pwp.Unrolled(DENOISING, module)(counts).detach(), truth)
    run = pwp.train(counts, DENOISING, module, steps=60, batch_size=2, crop=32, learning_rate=0.03)
    assert run.prior is module
    pwp.save_prior(module, tmp_path / "mine")
    loaded = pwp.load_prior(tmp_path / "mine", into=convolutions())
    assert snr(pwp.reconstruct(counts, DENOISING, loaded).image, truth) > before + 2


@pytest.mark.parametrize("physics", PHYSICS)
def test_it_trains_under_any_physics(physics):
    layer, counts, _ = built("module", physics)
    before, moved = nn.utils.parameters_to_vector(layer.prior.parameters()).detach(), []

    def note(*_):
        moved.append(distance(nn.utils.parameters_to_vector(layer.prior.parameters()), before))

    pwp.train(
        counts, layer.model, layer.prior, steps=1, batch_size=1, callback=note, validate_every=1
    )
    assert moved[0] > 0


@pytest.mark.parametrize("peak", [1.0, 1e4])
def test_its_input_is_in_units_of_the_noise(peak):
    module, seen = nn.Identity(), []
    module.register_forward_hook(lambda *given: seen.append(given[2]))
    pwp.Unrolled(DENOISING, module)(torch.poisson(torch.full((2, 40, 50), peak)))
    assert seen[0].shape == (2, 1, 40, 50)
    assert seen[0].std().item() == pytest.approx(1, abs=0.15)


def test_a_unet_of_another_library_takes_any_size():
    unet = pytest.importorskip("deepinv").models.UNet(1, 1, scales=3, batch_norm=True)
    counts = DENOISING.sample(stripes(2))[:, :37, :45]
    run = pwp.train(counts, DENOISING, unet, steps=2, batch_size=1, crop=20, validate_every=2)
    assert pwp.Unrolled(DENOISING, run.prior)(counts).shape == counts.shape


def test_a_module_that_halves_gets_padding_and_one_that_shrinks_an_error():
    halving = nn.Sequential(nn.Conv2d(1, 2, 2, 2), nn.ConvTranspose2d(2, 1, 2, 2))
    assert pwp.Unrolled(DENOISING, halving)(torch.ones(9, 11)).shape == (9, 11)
    with pytest.raises(ValueError, match="to the same"):
        pwp.Unrolled(DENOISING, nn.Conv2d(1, 1, 3))(torch.ones(9, 11))


def test_the_control_lowers_the_gradients_noise_and_keeps_its_mean(monkeypatch):
    counts, loss = DENOISING.sample(stripes(1, 20)), pwp.TrainingLoss(convolutions(), "thinning")

    def gradient(step, controlled):
        monkeypatch.setattr(losses, "HALF", 0.5 if controlled else 0.0)
        total = loss(counts, DENOISING, generator=torch.Generator().manual_seed(step))
        return torch.autograd.grad(total, loss.layer.prior[2].weight)[0].flatten()

    plain, steady = (torch.stack([gradient(s, c) for s in range(40)]) for c in (False, True))
    assert steady.std(0).norm() < 0.7 * plain.std(0).norm()
    assert (steady - plain).mean(0).norm() < 3 * plain.std(0).norm() / 40**0.5


def test_too_high_a_pace_is_taken_back():
    network, counts = pwp.Network((4, 8), 1), DENOISING.sample(stripes(2))
    nn.init.normal_(network.last.weight, std=1e-3)
    settings = {"batch_size": 1, "crop": 16, "validate_every": 5, "patience": None}
    scores = pwp.train(
        counts, DENOISING, network, steps=50, learning_rate=70, **settings
    ).validation
    assert scores[5] > scores[0]
    assert scores[50] < 1.001 * scores[0]


@pytest.mark.parametrize("kind", [pwp.Transmission, pwp.Emission])
def test_a_crop_of_a_scan_explains_its_rays(kind):
    truth = 0.08 * problems.phantom()[None]
    radon = pwp.Radon(pwp.ParallelBeam(truth.shape[1:], np.arange(60) * math.pi / 60, 70))
    model = kind(radon, 300.0) if kind is pwp.Transmission else kind(radon, exposure=30.0)
    frames = Frames(model.sample(truth), truth, Reader(model, 1, False), 16, 0, holds_back=False)
    (batch,) = frames.training(0, [0, 1], 0.0, 0)
    assert batch.truth.shape == (2, 16, 16)
    rate = batch.seen.rate(batch.physics(batch.truth))
    assert ((batch.seen.counts - rate) ** 2 / (rate + 1)).mean() < 1.3
    run = pwp.train(model.sample(truth), model, convolutions(), steps=1, crop=16, validate_every=1)
    assert np.isfinite(run.losses).all()


@pytest.mark.slow
def test_the_command_adapts_and_keeps_the_weights(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = stripes(1)[0]
    np.save("in.npy", DENOISING.sample(truth))
    line = "restore in.npy --prior adapt --adapt-steps 50 --save-prior mine.safetensors -o out.npy"
    main(line.split())
    adapted, shipped = np.load("out.npy"), pwp.restore("in.npy", prior="network").image
    assert snr(torch.tensor(adapted), truth) > snr(torch.tensor(shipped), truth) + 0.2
    again = pwp.restore("in.npy", prior="mine.safetensors").image
    np.testing.assert_allclose(again, adapted, atol=1e-4)
    with pytest.raises(ValueError, match="--save-prior"):
        pwp.restore("in.npy", save_prior="other.safetensors")
