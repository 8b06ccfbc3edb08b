import numpy as np
import pytest
import torch
from scipy import ndimage

import torchpwp as pwp


def test_it_is_the_log_of_the_summed_squared_autocovariance():
    rate, seen, held_out = 5 * np.random.default_rng(0).random((3, 20, 22))
    z = (held_out - rate) / np.sqrt(ndimage.gaussian_filter(seen, 3, truncate=3) + 0.2)
    lags = [(z * np.roll(z, lag, (0, 1))).mean() for lag in np.ndindex(z.shape)]
    found = pwp.HeldOutWhitenessLoss()(torch.tensor(rate), seen, held_out)
    assert found.item() == pytest.approx(np.log(np.square(lags).sum()))


def test_white_noise_in_the_estimate_is_punished_and_masked_pixels_are_ignored():
    truth, loss = torch.full((2, 48, 48), 20.0), pwp.HeldOutWhitenessLoss("none")
    mask = torch.rand(48, 48) > 0.2
    model = pwp.Emission(pwp.Identity(), mask=mask, background=4.0)
    seen, held_out, half = model.split_photons(model.sample(truth))
    assert half(truth).unique().tolist() == [12]
    assert (seen - 12)[:, mask].mul((held_out - 12)[:, mask]).mean().abs() < 0.6
    right = loss(half(truth), seen, held_out.where(mask, torch.nan), mask)
    assert (right + 0.3 < loss(half(truth) + 3 * torch.randn(48, 48), seen, held_out, mask)).all()
