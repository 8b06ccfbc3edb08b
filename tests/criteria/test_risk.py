import pytest
import torch

import torchpwp as pwp
from tests import problems
from torchpwp.criteria import risk
from torchpwp.solvers.assembly import problem_of_counts


@pytest.mark.parametrize("level", [0.3, 100.0])
def test_covariance_of_a_linear_smoother_has_its_closed_form(level):
    model = pwp.Emission(pwp.Identity())
    counts = model.sample(torch.full((400, 400), level))
    problem, blur = (
        problem_of_counts(model, counts, pwp.TotalVariation()),
        pwp.Blur(pwp.gaussian_psf(3, 0.7)),
    )
    taken = risk.probe(counts[None], 0)
    change = blur(risk.thinned(problem, taken).likelihood.counts) - blur(counts)
    found = risk.covariance(problem, torch.ones(1), change, taken).item()
    assert found == pytest.approx(level * blur.psf[1, 1].item() / (1 + risk.DAMPING) ** 2, rel=0.05)


@pytest.mark.parametrize("make", [problems.deblurring, problems.ct])
@pytest.mark.slow
def test_risk_beats_whiteness_at_high_counts(make):
    model, counts, truth = make(1000.0, 96)
    white, careful = (
        pwp.reconstruct(counts, model, criterion=name) for name in ("whiteness", "risk")
    )
    best = problems.best_snr(pwp.ADMM(model), counts, truth, careful.mu)
    assert problems.snr(careful.image, truth) > max(best - 0.3, problems.snr(white.image, truth))


def test_risk_is_reproducible_in_any_batch_and_leaves_the_seed_alone():
    model, counts, _ = problems.deblurring(50.0, 40)
    seed = torch.get_rng_state()
    alone = pwp.reconstruct(counts, model, criterion="risk")
    together = pwp.reconstruct(torch.stack([3 * counts.T, counts]), model, criterion="risk")
    assert torch.equal(torch.get_rng_state(), seed)
    assert together.mu[1].item() == pytest.approx(alone.mu.item(), rel=1e-5)
    assert problems.distance(together.image[1], alone.image) < 1e-4
