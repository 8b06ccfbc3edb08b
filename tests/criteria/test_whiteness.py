import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpwp as pwp
from torchpwp.criteria.whiteness import autocorrelation


def by_definition(z):
    return (scipy.signal.correlate(z, z, method="direct") ** 2).sum() / (z**2).sum() ** 2


@given(
    shape=st.lists(st.integers(1, 12), min_size=1, max_size=3),
    scale=st.sampled_from([1e-15, 1, 1e15]),
)
def test_whiteness_is_the_definition_at_any_scale(shape, scale):
    z = np.random.default_rng(0).standard_normal((2, *shape))
    found = pwp.whiteness(torch.tensor(z * scale).float(), ndim=len(shape))
    np.testing.assert_allclose(found, [by_definition(one) for one in z], rtol=1e-5)
    lags = scipy.signal.correlate(z[0], z[0], method="direct")
    np.testing.assert_allclose(
        autocorrelation(torch.tensor(z[0]), len(shape)), lags / lags.max(), atol=1e-12
    )


def test_white_noise_scores_two():
    assert pwp.whiteness(torch.randn(256, 256)) == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize("center", [True, False])
def test_loss_standardizes_and_reduces(center):
    rate = 1 + 5 * torch.rand(2, 3, 9, 8, dtype=torch.float64)
    counts = torch.poisson(rate + 1)
    z = ((counts - rate) / rate.sqrt()).numpy().reshape(6, 9, 8)
    expected = np.array([by_definition(one - center * one.mean()) for one in z])
    for reduction, value in (
        ("none", expected.reshape(2, 3)),
        ("sum", expected.sum()),
        ("mean", expected.mean()),
    ):
        np.testing.assert_allclose(pwp.WhitenessLoss(center, reduction)(rate, counts.int()), value)


def test_a_stray_photon_at_zero_rate_does_not_look_white():
    rate = torch.full((64, 64), 30.0)
    rate[:8] = 0
    counts = torch.poisson(rate * torch.linspace(0.8, 1.2, 64))
    clean = pwp.WhitenessLoss()(rate, counts)
    counts[0, 0] = 1
    assert pwp.WhitenessLoss()(rate, counts) == pytest.approx(float(clean), rel=0.05)


def test_masked_pixels_have_no_say():
    rate, mask = torch.full((16, 16), 9.0), torch.rand(16, 16) > 0.2
    counts, loss = torch.poisson(rate), pwp.WhitenessLoss()
    assert loss(rate, counts.where(mask, torch.nan), mask) == loss(rate, counts, mask)


def test_an_empty_frame_has_a_finite_loss_and_gradient():
    rate = torch.zeros(4, 4, requires_grad=True)
    loss = pwp.WhitenessLoss()(rate, torch.zeros(4, 4))
    assert loss == 1
    assert torch.autograd.grad(loss, rate)[0].isfinite().all()


def test_mismatched_shapes_are_refused():
    with pytest.raises(ValueError, match="counts has shape"):
        pwp.WhitenessLoss()(torch.ones(2, 1, 4, 4), torch.ones(2, 4, 4))


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.slow
def test_the_loss_compiles_to_one_graph(masked):
    torch.compiler.reset()
    compiled = torch.compile(pwp.WhitenessLoss(), fullgraph=True, backend="aot_eager")
    for shape in (2, 13, 17), (3, 9, 8):
        rate = (1 + torch.rand(shape)).requires_grad_()
        inputs = rate, torch.poisson(rate.detach()), torch.rand(shape) > 0.1 if masked else None
        losses = compiled(*inputs), pwp.WhitenessLoss()(*inputs)
        torch.testing.assert_close(*losses)
        torch.testing.assert_close(*(torch.autograd.grad(loss, rate) for loss in losses))
