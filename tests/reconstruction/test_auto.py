import pytest
import torch

import torchpwp as pwp
from tests import problems
from tests.problems import distance, snr
from torchpwp.reconstruction import comparison
from torchpwp.solvers.assembly import problem_of_counts


def test_each_image_gets_the_result_of_its_own_winner(monkeypatch):
    model, counts, truth = problems.deblurring(size=64)
    found = pwp.reconstruct(counts, model, "auto")
    assert found.priors == ("network",)
    assert "network won" in found.notes[0]
    assert snr(found.image, truth) > snr(pwp.reconstruct(counts, model).image, truth)

    honest = pwp.Unrolled._solve_once

    def spoilt(*arguments):
        answer = honest(*arguments)
        first, second = answer.images
        return answer._replace(images=torch.stack([first, second.roll(3, -1)]))

    monkeypatch.setattr(pwp.Unrolled, "_solve_once", spoilt)
    both = pwp.reconstruct(torch.stack([counts, counts.T]), model, "auto")
    assert both.priors[0] == "network" != both.priors[1]
    assert distance(both.image[0], found.image) < 1e-4
    assert distance(both.image[1], pwp.reconstruct(counts.T, model, both.priors[1]).image) < 1e-4


@pytest.mark.slow
def test_a_volume_gets_the_better_tv():
    truth = torch.full((8, 32, 32), 0.3)
    truth[2:6, 4:12, 4:28], truth[2:6, 18:28, 4:28] = 0.9, 300
    model = pwp.Emission(pwp.Blur(pwp.gaussian_psf((3, 3, 3), 0.6)))
    counts = model.sample(truth)
    scores = {
        name: snr(pwp.reconstruct(counts, model, name).image, truth)
        for name in ("tv", "weighted-tv")
    }
    assert abs(scores["tv"] - scores["weighted-tv"]) > 0.3
    assert pwp.reconstruct(counts, model, "auto").priors == (max(scores, key=scores.get),)


def test_the_standard_error_is_the_scatter_of_the_difference():
    model, _, truth = problems.deblurring(size=24)
    images, leads = {"a": 0.8 * truth[None], "b": 0.8 * truth.T[None]}, []
    for _ in range(150):
        seen, unseen = comparison.hold_out(model.likelihood_of(model.sample(truth)))
        problem = problem_of_counts(model, seen.counts, pwp.TotalVariation())
        (scores,) = comparison.score(problem, unseen, "ab", images.get)
        leads.append(scores.errors.diff())
    assert torch.cat(leads).std().item() == pytest.approx(
        float(scores.variances[0, 1]) ** 0.5, rel=0.2
    )


def test_empty_counts_and_a_forced_mu():
    model = pwp.Emission(pwp.Identity())
    assert not pwp.reconstruct(torch.zeros(9, 9), model, "auto").image.any()
    with pytest.raises(ValueError, match="do not go with"):
        pwp.reconstruct(torch.ones(9, 9), model, "auto", mu=1)
