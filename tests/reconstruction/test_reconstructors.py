"""A user's method gets the search, the criteria and a place among the candidates."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import torchpwp as pwp
from tests import problems
from tests.problems import distance, snr

DENOISING = pwp.Emission(pwp.Identity())


class LowPass(pwp.Reconstructor):
    """A Gaussian filter of width 1/μ, which ignores the model."""

    def forward(self, counts, mu, model):
        down, across = (2 * torch.pi * torch.fft.fftfreq(n) for n in counts.shape[1:])
        passed = torch.exp(-(down[:, None] ** 2 + across**2) / (2 * mu[:, None, None] ** 2))
        return torch.fft.ifft2(passed * torch.fft.fft2(counts)).real.clamp_min(0)


class Backprojection(pwp.Reconstructor):
    mu_choice = "fixed"

    def forward(self, counts, mu, model):
        return model.operator.adjoint((counts - model.background) / model.exposure)


class Refusing(LowPass):
    def refusal(self, model):
        return "it is a test"


def smooth_field():
    field = gaussian_filter(np.random.default_rng(1).normal(size=(64, 64)), 4, mode="wrap")
    truth = torch.tensor(20 + 5 * field / field.std()).float()
    return DENOISING.sample(truth), truth


@pytest.mark.parametrize(
    "search",
    [
        {},
        {"method": "grid"},
        {"method": "gradient"},
        {"criterion": "risk"},
        {"criterion": "held-out"},
    ],
    ids=str,
)
def test_every_search_finds_nearly_the_best_width(search):
    counts, truth = smooth_field()
    widths = 2 ** np.arange(0, 3, 0.125)
    best = max(snr(torch.tensor(gaussian_filter(counts, w, mode="wrap")), truth) for w in widths)
    assert snr(pwp.reconstruct(counts, DENOISING, LowPass(), **search).image, truth) > best - 1


def test_it_wins_where_it_is_better_and_loses_where_it_is_worse():
    square = torch.full((64, 64), 5.0)
    square[16:48, 16:48] = 60
    counts = torch.stack([smooth_field()[0], DENOISING.sample(square)])
    found = pwp.reconstruct(counts, DENOISING, ["tv", LowPass()])
    assert found.priors == ("LowPass", "tv")
    alone = pwp.select_mu(LowPass(), counts[0], model=DENOISING, criterion="risk")
    assert torch.equal(found.image[0], alone.image)


def test_each_sample_meets_its_own_physics():
    psfs = torch.stack([pwp.gaussian_psf(5, sigma) for sigma in (0.5, 1.0, 2.0)])
    exposure = torch.tensor([1.0, 4, 9])[:, None, None]
    model = pwp.Emission(pwp.Blur(psfs, ndim=2), exposure=exposure, background=2.0)
    counts = model.sample(10 * problems.camera(16))
    expected = model.operator.adjoint((counts - 2) / exposure)
    assert distance(pwp.reconstruct(counts, model, Backprojection()).image, expected) < 1e-5
    searched = Backprojection()
    searched.mu_choice = "search"
    assert distance(pwp.reconstruct(counts, model, searched, grid=[1, 2]).image, expected) < 1e-5


def test_a_refusal_is_an_error_alone_and_a_note_in_a_list():
    counts = smooth_field()[0]
    with pytest.raises(ValueError, match="Refusing cannot serve this model: it is a test"):
        pwp.reconstruct(counts, DENOISING, Refusing())
    found = pwp.reconstruct(counts, DENOISING, [Refusing(), "gaussian"])
    assert found.priors == ("gaussian",)
    assert found.diagnostics[0].values == {"step": "Refusing", "reason": "it is a test"}


def test_misuse_is_named():
    class Cropping(pwp.Reconstructor):
        def forward(self, counts, mu, model):
            return counts[:, 1:]

    for prior, error, cause in [
        (Cropping(), ValueError, r"Cropping has shape \(1, 7, 8\)"),
        (pwp.Reconstructor(), NotImplementedError, "must define forward"),
        ([], ValueError, "empty"),
        (["tv", "adapt"], ValueError, "trains on the photons"),
    ]:
        with pytest.raises(error, match=cause):
            pwp.reconstruct(torch.ones(8, 8), DENOISING, prior)
