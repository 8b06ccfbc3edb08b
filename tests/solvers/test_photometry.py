import pytest
import torch

import torchpwp as pwp
from tests import problems
from tests.problems import snr


@pytest.mark.parametrize("sigma", [0, 1.5])
def test_sources_get_their_counts_back(sigma):
    truth, fluxes = torch.full((64, 64), 0.1), torch.tensor([[30.0, 100], [300, 3000]])
    truth[16::32, 16::32] += fluxes
    model = pwp.Emission(pwp.Blur(pwp.gaussian_psf(13, sigma)) if sigma else pwp.Identity())
    counts = model.sample(truth)
    plain, kept = (pwp.reconstruct(counts, model, mu=0.8, debias=d) for d in (False, True))
    seen, before, after = (
        t.view(2, 32, 2, 32)[:, 9:24, :, 9:24].sum((1, 3))
        for t in (counts, plain.image, kept.image)
    )
    assert ((before - seen) / fluxes).max() < -0.15
    assert ((after - seen).abs() < torch.maximum(0.05 * fluxes, seen.sqrt())).all()
    assert "debias" in kept.notes[0]


@pytest.mark.parametrize("kind", ["flawed", "volume", "pet"])
def test_the_total_returns_and_the_noise_does_not(kind):
    truth, operator, flaws = 4 * problems.phantom(), pwp.Identity(), {}
    if kind == "flawed":
        flaws = {
            "background": 0.5,
            "exposure": torch.linspace(1, 3, 64),
            "mask": torch.rand(64, 64) > 0.1,
        }
    elif kind == "volume":
        truth, operator = (
            3 * problems.phantom(32).expand(8, -1, -1),
            pwp.Blur(pwp.gaussian_psf((3, 5, 5), 1.0)),
        )
    else:
        operator = pwp.Radon(problems.fan())
    model = pwp.Emission(operator, **flaws)
    counts, used = model.sample(truth), flaws.get("mask", ...)
    plain, kept = (pwp.reconstruct(counts, model, debias=d).image for d in (False, True))
    assert model(plain)[used].sum() < 0.995 * counts[used].sum()
    assert model(kept)[used].sum().item() == pytest.approx(counts[used].sum().item(), rel=1e-3)
    assert snr(kept, truth) > snr(plain, truth)


def test_a_flat_field_stays_flat_and_an_empty_one_empty():
    counts = torch.stack([torch.poisson(torch.full((64, 64), 4.0)), torch.zeros(64, 64)])
    image = pwp.reconstruct(counts, pwp.Emission(pwp.Identity()), debias=True).image
    assert image[0].std() < 0.12
    assert not image[1].any()


def test_attenuation_is_left_alone():
    model, counts, _ = problems.ct(size=16, views=12)
    plain, kept = (pwp.reconstruct(counts, model, mu=1, debias=d) for d in (False, True))
    assert torch.equal(plain.image, kept.image)
