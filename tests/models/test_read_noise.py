import numpy as np
import pytest
import torch

import torchpwp as pwp
from tests import problems
from tests.problems import distance, snr


def test_samples_and_their_halves_have_the_right_moments():
    noise = torch.tensor([1.5, 3.0])[:, None, None]
    model = pwp.Emission(pwp.Identity(), read_noise=noise, background=1.0)
    counts = model.sample(torch.ones(2, 200, 200))
    torch.testing.assert_close(counts.var((1, 2)), 2 + noise.flatten() ** 2, rtol=0.03, atol=0)
    seen, held_out, half = model.split_photons(counts)
    for part in seen, held_out:
        torch.testing.assert_close(part.mean((1, 2)), torch.ones(2), rtol=0, atol=0.03)
        torch.testing.assert_close(
            part.var((1, 2)), 1 + half.read_noise.flatten() ** 2, rtol=0.06, atol=0
        )
    assert abs(np.corrcoef(seen[1].flatten(), held_out[1].flatten())[0, 1]) < 0.02


def test_the_solution_is_that_of_the_shifted_likelihood():
    plain, _, mu = problems.small("reflect")
    noise = 1 + torch.rand(8, 9, dtype=torch.float64)
    model = pwp.Emission(plain.operator, background=0.3, read_noise=noise)
    counts = model.sample(6 * torch.rand(8, 9, dtype=torch.float64) ** 4)
    assert counts.min() < 0
    shifted = pwp.Emission(plain.operator, background=0.3 + noise**2)
    expected = problems.optimum(shifted, (counts + noise**2).clamp_min(0), mu, (8, 9))
    found = pwp.reconstruct(counts, model, mu=mu, tol=1e-6, max_iterations=20000)
    assert distance(found.image, expected) < 2e-3
    torch.testing.assert_close(found.counts, counts)


@pytest.mark.parametrize(
    "options", [{}, {"criterion": "risk"}, {"criterion": "nedp"}, {"prior": "network"}]
)
@pytest.mark.parametrize("noise", [1.0, 3.0])
def test_a_dark_level_is_kept_and_clipping_is_beaten(noise, options):
    truth = torch.full((96, 96), 0.2)
    truth[32:64, 32:64] = 3
    model = pwp.Emission(pwp.Identity(), read_noise=noise)
    counts = model.sample(truth)
    found = pwp.reconstruct(counts, model, debias=True, **options)
    clipped = pwp.reconstruct(
        counts.clamp_min(0), pwp.Emission(pwp.Identity()), debias=True, **options
    )
    assert found.image[:24].mean().item() == pytest.approx(0.2, abs=0.1)
    assert snr(found.image, truth) > snr(clipped.image, truth)
    assert found.residual.std().item() == pytest.approx(1, abs=0.1)
    assert found.warnings == []
    assert "nedp" in options.values() or "read noise" in " ".join(clipped.warnings)


def test_ct_allows_for_it():
    plain, _, truth = problems.ct(20.0)
    model = pwp.Transmission(plain.operator, 20.0, read_noise=3.0)
    counts = model.sample(truth)
    found, clipped = pwp.reconstruct(counts, model), pwp.reconstruct(counts.clamp_min(0), plain)
    assert snr(found.image, truth) > snr(clipped.image, truth)


def test_the_losses_take_it():
    rate = 1 + torch.rand(16, 16)
    counts, other = rate + 2 * torch.randn(2, 16, 16)
    expected = pwp.whiteness((counts - rate) / (rate + 4).sqrt())
    torch.testing.assert_close(pwp.WhitenessLoss(False)(rate, counts, read_noise=2), expected)
    held_out = pwp.HeldOutWhitenessLoss()
    shifted = held_out(rate + 4, counts + 4, other + 4)
    torch.testing.assert_close(held_out(rate, counts, other, read_noise=2), shifted)


def test_it_trains_and_is_stored():
    noise = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    plain, counts, _ = problems.small("reflect")

    def layer(noise):
        return pwp.ADMM(pwp.Emission(plain.operator, read_noise=noise), iterations=4)

    assert torch.autograd.gradcheck(lambda value: layer(value)(counts - 1), noise)
    assert layer(1.5).state_dict()["model.read_noise"] == 1.5


@pytest.mark.parametrize("noise", [-1.0, float("nan"), float("inf"), torch.ones(3, 5)])
def test_a_bad_value_is_named(noise):
    with pytest.raises(ValueError, match="read_noise"):
        pwp.reconstruct(torch.ones(8, 8), pwp.Emission(pwp.Identity(), read_noise=noise))
