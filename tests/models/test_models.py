import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpwp as pwp
from tests.problems import phantom
from torchpwp.models.transmission import log_wright_omega


def test_rates_follow_their_formulas():
    x, scale, background = torch.rand(3, 2, 4, 5, dtype=torch.float64)
    emission = pwp.Emission(pwp.Identity(), background=background, exposure=scale)
    transmission = pwp.Transmission(pwp.Identity(), scale.numpy()[0, 0], background=0.1)
    torch.testing.assert_close(emission(x), scale * x + background, rtol=1e-15, atol=0)
    torch.testing.assert_close(transmission(x), scale[0, 0] * (-x).exp() + 0.1, rtol=1e-15, atol=0)


def test_samples_are_poisson_and_follow_the_generator():
    model = pwp.Emission(pwp.Identity(), background=1.0)
    draws = [
        model.sample(torch.full((200, 200), 3.0), torch.Generator().manual_seed(1)) for _ in "ab"
    ]
    assert torch.equal(*draws)
    assert (float(draws[0].mean()), float(draws[0].var())) == pytest.approx((4, 4), rel=0.03)


def test_sampling_survives_the_negative_rounding_of_an_fft(monkeypatch):
    monkeypatch.setenv("TORCHPWP_KERNELS", "0")
    model, truth = pwp.Emission(pwp.Blur(pwp.gaussian_psf(13, 1.6))), 100 * phantom(128)
    assert model.operator(truth).min() < 0
    assert model.sample(truth).sum() == pytest.approx(float(truth.sum()), rel=0.01)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-6), (torch.float64, 1e-13)])
def test_wright_omega_is_scipys_over_the_whole_range(dtype, tolerance):
    z = torch.cat([torch.linspace(-80, 50, 999), torch.logspace(1, 12, 99)]).to(dtype)
    expected = np.log(scipy.special.wrightomega(z.double().numpy()))
    np.testing.assert_allclose(log_wright_omega(z), expected, rtol=tolerance, atol=tolerance)


def test_wright_omega_has_exact_first_and_second_derivatives():
    z = torch.linspace(-30, 30, 13, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(log_wright_omega, z, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(log_wright_omega, z)


@given(
    y=st.sampled_from([0, 1, 7, 10**6]),
    q=st.floats(-5, 20),
    tau=st.floats(1e-3, 1e2),
    scale=st.floats(0.5, 1e6),
    emission=st.booleans(),
)
def test_proximal_maps_solve_their_optimality_condition(y, q, tau, scale, emission):
    def slope(t):
        return t - q + tau * (scale - y / t if emission else y - scale * np.exp(-t))

    low = 1e-30 if emission else -40
    expected = (
        0 if slope(low) > 0 else scipy.optimize.brentq(slope, low, 1e7, xtol=1e-14, maxiter=999)
    )
    identity, one = pwp.Identity(), torch.ones(1, 1, 1, dtype=torch.float64)
    model = (
        pwp.Emission(identity, exposure=scale) if emission else pwp.Transmission(identity, scale)
    )
    multiplier = model.likelihood_of(y * one).multiplier(q * one, 0 * one, tau * one, one)
    assert q - float(multiplier) == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pwp.Transmission(pwp.Identity(), 0), "flux must be positive"),
        (lambda: pwp.Transmission(pwp.Identity(), [1.0, -1.0]), "flux must be positive.*mask"),
        (lambda: pwp.Emission(pwp.Identity(), background=-1), "background must not be negative"),
        (lambda: pwp.Emission(pwp.Identity(), exposure=np.inf), "exposure must be finite"),
        (lambda: pwp.Emission(pwp.Identity(), mask=[0.5]), "only True"),
        (lambda: pwp.Emission(pwp.Identity()).sample(-torch.ones(2, 2)), "must not be negative"),
        (
            lambda: pwp.Emission(pwp.Identity(), background=torch.ones(3))(torch.ones(4, 4)),
            "background has shape",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
