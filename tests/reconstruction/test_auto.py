import pytest
import torch
from scipy.ndimage import gaussian_filter

import torchpwp as pwp
from tests import problems
from tests.problems import distance, snr
from torchpwp.reconstruction import comparison
from torchpwp.solvers.assembly import problem_of_counts
from torchpwp.solvers.reconstructor import Answer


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
    options = {"criterion": "risk"} if "tv" in both.priors[1] else {}
    alone = pwp.reconstruct(counts.T, model, both.priors[1], **options)
    assert distance(both.image[1], alone.image) < 1e-4


@pytest.mark.slow
def test_a_volume_gets_the_better_tv():
    truth = torch.full((8, 32, 32), 0.3)
    truth[2:6, 4:12, 4:28], truth[2:6, 18:28, 4:28] = 0.9, 300
    model = pwp.Emission(pwp.Blur(pwp.gaussian_psf((3, 3, 3), 0.6)))
    counts = model.sample(truth)
    scores = {
        name: snr(pwp.reconstruct(counts, model, name, criterion="risk").image, truth)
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


class Smoothing(pwp.Reconstructor):
    """A Gaussian filter of width 4/μ."""

    def forward(self, counts, mu, model):
        pairs = zip(counts, mu.tolist(), strict=True)
        return torch.stack([torch.tensor(gaussian_filter(y, 4 / m)) for y, m in pairs])


class Flat(pwp.Reconstructor):
    mu_choice = "fixed"

    def forward(self, counts, mu, model):
        return counts.mean((1, 2), keepdim=True).expand_as(counts)


def frames_and_their_best_snrs():
    truths = torch.stack([peak * problems.camera(144) for peak in (2, 15)])
    counts = torch.poisson(truths, torch.Generator().manual_seed(1))
    best = [
        max(snr(torch.tensor(gaussian_filter(y, 2 ** (k / 8))), truth) for k in range(-12, 16))
        for y, truth in zip(counts, truths, strict=True)
    ]
    return counts, truths, best


def test_the_winner_runs_at_its_best_strength_on_each_frame():
    counts, truths, best = frames_and_their_best_snrs()
    priors, plain = [Flat(), Smoothing()], {"gain": 1, "offset": 0, "debias": False}
    found = pwp.reconstruct(counts, pwp.Emission(pwp.Identity()), priors)
    assert (found.priors, found.criterion) == (("Smoothing",) * 2, "held-out")
    stack = pwp.restore(counts.numpy(), axes="TYX", prior=priors, **plain).image
    singles = [pwp.restore(y.numpy(), prior=priors, **plain).image for y in counts]
    for images in found.image, stack, singles:
        for image, truth, most in zip(images, truths, best, strict=True):
            assert snr(torch.as_tensor(image), truth) > most - 0.15


def test_a_wrong_gain_does_not_pass_for_detail():
    """Held-out photons then share noise with the rest, and would ask for almost no prior."""
    model, counts, truth = problems.deblurring(size=64)
    found = pwp.reconstruct(3 * counts, model, ["tv", Flat()])
    assert found.criterion == "whiteness"
    assert snr(found.image / 3, truth) > snr(counts, truth) + 3


def test_a_network_that_is_too_weak_or_too_strong_is_put_right(monkeypatch):
    radon, truth = pwp.Radon(problems.fan(32, 32)), problems.phantom(32)
    exposures = torch.tensor([1.0, 4, 16])[:, None, None] * 5
    model = pwp.Emission(radon, exposure=exposures)

    def best_at_20(self, acquisition, request):
        exposure = acquisition.likelihood.scale / acquisition.likelihood.share
        return Answer(truth * (1 + 0.3 * (exposure / 20).log2().abs()), torch.ones(3))

    monkeypatch.setattr(pwp.Unrolled, "_solve_once", best_at_20)
    found = pwp.reconstruct(model.sample(truth), model, ["network", "gaussian"])
    assert found.mu.tolist() == [4, 1, 0.5]


def test_empty_counts_and_a_forced_mu():
    model = pwp.Emission(pwp.Identity())
    assert not pwp.reconstruct(torch.zeros(9, 9), model, "auto").image.any()
    with pytest.raises(ValueError, match="do not go with"):
        pwp.reconstruct(torch.ones(9, 9), model, "auto", mu=1)
