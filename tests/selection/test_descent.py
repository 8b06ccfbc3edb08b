import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchpwp as pwp
from tests import problems


@pytest.mark.parametrize("make", [problems.deblurring, problems.ct])
@pytest.mark.parametrize("level", [5.0, 1000.0])
@pytest.mark.slow
def test_descent_arrives_from_far_on_both_sides(make, level):
    model, counts, truth = make(level)
    sweep = pwp.reconstruct(counts, model, method="grid", calibrate=False)  # Whiteness alone.
    layer = pwp.ADMM(model, mu=sweep.mu * torch.tensor([0.01, 100]))
    before = layer.log_mu.clone()
    found = pwp.select_mu(layer, torch.stack([counts, counts]), method="gradient")
    assert found.mus.shape[-1] <= 15
    for mu, image in zip(found.mu, found.image, strict=True):
        lost = problems.snr(sweep.image, truth) - problems.snr(image, truth)
        assert abs(mu / sweep.mu - 1) < 0.2 or abs(lost) < 0.05
    assert torch.equal(layer.log_mu, before)
    assert layer.log_mu.grad is None


def test_slopes_are_those_of_the_curve():
    model, counts, _ = problems.deblurring(100.0)
    trials = []
    with torch.inference_mode():
        pwp.select_mu(
            pwp.ADMM(model, mu=3.0), counts.clone(), method="gradient", callback=trials.append
        )
    grid = [3 * math.exp(-0.05), 3 * math.exp(0.05)]
    low, high = pwp.reconstruct(counts, model, grid=grid, tol=1e-4).scores
    assert trials[0].slope == pytest.approx(float(high - low) / 0.1, rel=0.1)


def test_descent_survives_slopes_of_the_wrong_sign(monkeypatch):
    from torchpwp.selection import descent

    model, counts, _ = problems.deblurring(100.0)
    expected, right = float(pwp.reconstruct(counts, model).mu), descent.slopes
    monkeypatch.setattr(descent, "slopes", lambda *arguments: -right(*arguments))
    assert pwp.reconstruct(counts, model, method="gradient").mu == pytest.approx(expected, rel=0.2)


@pytest.mark.slow
def test_the_plain_adam_loop_finds_the_same_mu():
    model, counts, _ = problems.deblurring(100.0)
    layer = pwp.ADMM(model, mu=2.0)
    optimizer = torch.optim.Adam([layer.log_mu], lr=0.15, betas=(0.5, 0.9))
    for _ in range(40):
        optimizer.zero_grad()
        pwp.WhitenessLoss()(model(layer(counts)), counts).backward()
        optimizer.step()
    assert layer.log_mu.exp().item() == pytest.approx(
        float(pwp.reconstruct(counts, model).mu), rel=0.25
    )


def test_logged_values_read_back(tmp_path):
    model, counts, _ = problems.deblurring(size=32)
    trials = []
    with SummaryWriter(tmp_path) as writer:
        pwp.reconstruct(counts, model, method="gradient", writer=writer, callback=trials.append)
    events = EventAccumulator(str(tmp_path), {"scalars": 0, "images": 0}).Reload()
    for tag, field in ("mu", "mu"), ("whiteness", "score"), ("slope", "slope"):
        logged = [event.value for event in events.Scalars(f"selection/{tag}")]
        assert logged == pytest.approx([getattr(trial, field) for trial in trials], rel=1e-5)
    assert all(0 < event.value <= 1e-3 for event in events.Scalars("solver/primal_residual"))
    assert [event.width for event in events.Images("selection/image")] == [32] * len(trials)
