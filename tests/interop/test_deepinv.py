import pytest
import torch

import torchpwp as pwp
from tests import problems
from torchpwp import interop

deepinv = pytest.importorskip("deepinv", reason="needs deepinv: ./run test-deepinv")
PSF = pwp.gaussian_psf(5, 1.0) * torch.linspace(0.5, 1.5, 5)


def blur(**options):
    return deepinv.physics.Blur(PSF[None, None], padding="circular", **options)


@pytest.mark.parametrize(
    "make", [blur, lambda: deepinv.physics.BlurFFT((1, 48, 48), PSF[None, None])]
)
def test_a_deepinv_blur_gives_our_reconstruction(make):
    ours = pwp.Emission(pwp.Blur(PSF, "periodic"), background=0.1)
    theirs = pwp.Emission(interop.from_deepinv(make(), (48, 48)), background=0.1)
    counts = ours.sample(30 * problems.camera(48))
    found, expected = (pwp.reconstruct(counts, model) for model in (theirs, ours))
    torch.testing.assert_close(found.mu, expected.mu, rtol=1e-4, atol=0)
    assert problems.distance(found.image, expected.image) < 1e-3  # The solver's tolerance.


def test_a_deepinv_denoiser_runs_in_the_solver():
    model, counts, truth = problems.deblurring(size=32)
    prior = pwp.Denoiser(deepinv.models.MedianFilter(3), takes_sigma=True, scale=20)
    assert (
        problems.snr(pwp.ADMM(model, prior, mu=1.0)(counts), truth)
        > problems.snr(counts, truth) + 3
    )


@pytest.mark.parametrize("normalize", [True, False])
def test_the_loss_is_ours_in_photons(normalize):
    physics = blur(noise_model=deepinv.physics.PoissonNoise(0.05, normalize))
    x = problems.camera(32).expand(2, 1, 32, 32)
    y = physics(x)
    expected = pwp.WhitenessLoss(reduction="none")(
        physics.A(x) / 0.05, y / 0.05 if normalize else y
    )
    torch.testing.assert_close(
        interop.deepinv_loss()(x_net=x, y=y, physics=physics), expected[:, 0]
    )


def test_a_trainer_run_lowers_the_loss():
    physics = blur(noise_model=deepinv.physics.PoissonNoise(0.02))
    truth = problems.camera(32).expand(4, 1, 32, 32)
    layer = pwp.ADMM(
        pwp.Emission(interop.from_deepinv(physics, (32, 32)), exposure=50), mu=0.01, iterations=20
    )
    model, loss, y = interop.deepinv_reconstructor(layer), interop.deepinv_loss(), physics(truth)
    before = loss(x_net=model(y, physics), y=y, physics=physics).mean()
    deepinv.Trainer(
        model=model,
        physics=physics,
        optimizer=torch.optim.Adam(model.parameters(), 0.15),
        train_dataloader=torch.utils.data.DataLoader(
            deepinv.datasets.TensorDataset(x=truth, y=y), 2
        ),
        losses=loss,
        epochs=10,
        device="cpu",
        save_path=None,
        verbose=False,
        show_progress_bar=False,
    ).train()
    assert loss(x_net=model(y, physics), y=y, physics=physics).mean() < 0.8 * before


@pytest.mark.parametrize("channels", [1, 3])
def test_the_reconstructor_uses_the_physics_of_the_call(channels):
    layer = pwp.ADMM(pwp.Emission(pwp.Blur(PSF), exposure=10, background=0.1), iterations=20)
    psfs = torch.stack([pwp.gaussian_psf(5, sigma) for sigma in (0.6, 1.5)])[:, None]
    gains = torch.tensor([0.02, 0.005])
    noise = deepinv.physics.PoissonNoise(gains)
    physics = deepinv.physics.Blur(psfs, padding="circular", noise_model=noise)
    y, exposure = (
        physics(problems.camera(32).expand(2, channels, 32, 32)),
        1 / gains.view(2, 1, 1, 1),
    )
    ours = pwp.Emission(pwp.Blur(psfs, "periodic", ndim=2), exposure=exposure, background=0.1)
    found = interop.deepinv_reconstructor(layer)(y, physics)
    assert problems.distance(found, layer(y * exposure, model=ours)) < 1e-4
    assert found.mean().item() == pytest.approx(problems.camera(32).mean().item(), rel=0.03)
    assert layer.model.exposure == 10


def test_per_sample_filters_convert():
    psfs = torch.stack([pwp.gaussian_psf(5, sigma) for sigma in (0.6, 1.5)])
    theirs = interop.from_deepinv(deepinv.physics.Blur(psfs[:, None], padding="circular"), (32, 32))
    ours = pwp.Emission(pwp.Blur(psfs, "periodic", ndim=2))
    counts = ours.sample(30 * problems.camera(32))
    found, expected = (pwp.reconstruct(counts, model) for model in (pwp.Emission(theirs), ours))
    assert problems.distance(found.image, expected.image) < 1e-3
