import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch

import torchpwp as pwp
from tests import problems
from torchpwp.criteria.discrepancy import divergence, expected_divergence
from torchpwp.selection.curve import Curve, Trial
from torchpwp.selection.roots import find_root


@pytest.mark.parametrize("rate", [1e-6, 0.1, 1.0, 10.0, 999.0, 5000.0])
def test_expected_divergence_is_the_mean_over_poisson_draws(rate):
    expected = scipy.stats.poisson(rate).expect(
        lambda y: scipy.special.kl_div(y, rate),
        lb=0,
        ub=2 * rate + 60,
        maxcount=10**5,
        chunksize=10**4,
    )
    assert expected_divergence(torch.tensor([rate])).item() == pytest.approx(expected, rel=1e-4)


def test_divergence_keeps_its_digits_in_float32():
    counts, rate = torch.tensor([0, 0, 3, 1, 1e6]), torch.tensor([0, 2.5, 1, 9, 1e6 + 900])
    expected = scipy.special.kl_div(counts.double().numpy(), rate.double().numpy())
    np.testing.assert_allclose(divergence(rate, counts), expected, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("make", [problems.deblurring, problems.ct])
@pytest.mark.parametrize("criterion", ["adp", "nedp"])
def test_the_choice_solves_its_equation(make, criterion):
    model, counts, _ = make(30.0)
    selection = pwp.reconstruct(counts, model, criterion=criterion)
    rate = model(selection.image)
    target = counts.numel() / 2 if criterion == "adp" else expected_divergence(rate).sum().item()
    assert scipy.special.kl_div(counts.numpy(), rate.numpy()).sum() == pytest.approx(
        target, rel=3e-3
    )
    assert selection.warnings == []


def test_no_root_is_reported():
    model, counts, _ = problems.deblurring(0.2)
    assert "no root" in pwp.reconstruct(counts, model, criterion="adp").warnings[0]


def test_several_roots_are_reported_and_the_smallest_is_taken():
    curve = Curve(1.0)
    search = find_root(curve, margin=2, dense=False)
    with pytest.raises(StopIteration) as stop:
        while True:
            for x in next(search):
                score = -(x + 1.5) * (x + 0.4) * (x - 1.3)
                curve.trials[x] = Trial(0, curve.mu(x), score, None, True, 1, 1.0, 0.0)
    assert stop.value.value == pytest.approx(-1.5, abs=0.05)
    assert [found.code for found in curve.diagnostics] == ["several-roots"]
