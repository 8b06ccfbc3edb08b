import numpy as np
import pytest
import skimage.data
import torch

import torchpwp as pwp
from experiments import family
from tests import problems
from tests.problems import distance, snr


@pytest.mark.parametrize("make", [problems.deblurring, problems.ct])
@pytest.mark.parametrize("level", [5.0, 500.0])
@pytest.mark.parametrize("method", ["auto", "grid"])
def test_finds_the_minimum_of_a_fine_sweep(make, level, method):
    model, counts, _ = make(level)
    layer = pwp.ADMM(model)
    selection = pwp.select_mu(layer, counts, method=method)
    mus = selection.mu * 2 ** (torch.arange(-6, 7) / 4)
    batch = counts.expand(len(mus), *counts.shape)
    images = layer.solve(batch, mus, tol=2e-4).image
    scores = pwp.WhitenessLoss(reduction="none")(model(images), batch)
    assert abs(int(scores.argmin()) - 6) <= 1
    assert distance(selection.image, images[6]) < 0.01
    assert selection.converged
    assert selection.warnings == []
    assert selection.mus[selection.scores.argmin()] == selection.mu


@pytest.mark.parametrize("method", ["auto", "grid"])
def test_a_batch_of_exposures_equals_separate_calls(method):
    blur, exposures = pwp.Blur(pwp.gaussian_psf(5, 1.0)), torch.tensor([2.0, 30.0, 800.0])
    model = pwp.Emission(blur, exposure=exposures[:, None, None, None], background=0.1)
    counts = model.sample(problems.camera())
    together = pwp.reconstruct(counts, model, method=method)
    assert together.mu.shape == together.mus.shape[:-1] == (3, 1)
    for index, exposure in enumerate(exposures):
        own = pwp.Emission(blur, exposure=exposure, background=0.1)
        alone = pwp.reconstruct(counts[index, 0], own, method=method)
        assert together.mu[index, 0] == pytest.approx(float(alone.mu), rel=1e-5)
        assert distance(together.image[index, 0], alone.image) < 1e-4


def test_bright_pet_in_the_air_gets_the_image_of_a_tight_search():
    model, counts, truth = family.drawn("PET", 3000)
    usual, tight = (pwp.select_mu(pwp.ADMM(model), counts, tol=tol) for tol in (1e-3, 1e-4))
    assert snr(usual.image, truth) > snr(tight.image, truth) - 0.2


def test_measured_confocal_counts_lose_under_half_a_decibel():
    full = np.load(problems.data_file("confocal/counts.npy"))
    counts = np.random.default_rng(0).binomial(full, 1 / 16)
    reference, model = torch.tensor((full - counts) / 15), pwp.Emission(pwp.Identity())
    selection = pwp.reconstruct(counts, model)
    best = problems.best_snr(pwp.ADMM(model), torch.tensor(counts), reference, selection.mu)
    assert snr(selection.image, reference) > best - 0.5


@pytest.mark.parametrize("factor", [1e-3, 1e3])
@pytest.mark.parametrize("method", ["auto", "grid"])
@pytest.mark.slow
def test_the_range_widens_from_a_bad_first_guess(factor, method, monkeypatch):
    model, counts, _ = problems.deblurring(size=48)
    expected = float(pwp.reconstruct(counts, model).mu)
    monkeypatch.setattr(pwp.ADMM, "_first_mu", lambda *_: torch.tensor([expected * factor]))
    assert pwp.reconstruct(counts, model, method=method).mu == pytest.approx(expected, rel=0.2)


def test_a_given_grid_is_kept_and_its_edge_is_reported():
    model, counts, _ = problems.deblurring()
    selection = pwp.reconstruct(counts, model, grid=[0.5, 0.1, 0.25])
    assert selection.mus.tolist() == pytest.approx([0.1, 0.25, 0.5])
    assert selection.mu == 0.5
    assert "edge of the range" in selection.warnings[0]


def test_a_callable_sees_the_whole_batch():
    model, _, truth = problems.deblurring()
    truths = torch.stack([truth, 10 * truth.T])
    counts = model.sample(truths)

    def oracle(rate, _):
        return (rate - model(truths)).square().sum((-2, -1))

    selection = pwp.reconstruct(counts, model, criterion=oracle)
    layer = pwp.ADMM(model)
    for factor in 0.7, 1.4:
        other = oracle(model(layer.solve(counts, factor * selection.mu).image), None)
        assert (oracle(model(selection.image), None) < other).all()


def test_pure_noise_gives_a_nearly_flat_image():
    counts = torch.poisson(torch.full((64, 64), 9.0))
    assert pwp.reconstruct(counts, pwp.Emission(pwp.Identity())).image.std() < 0.15


def test_a_blurred_picture_is_scouted_and_then_solved_in_full():
    (model, counts, _), plain, scouted = problems.deblurring(), [], []
    expected = pwp.reconstruct(counts, model, criterion=pwp.WhitenessLoss(), callback=plain.append)
    found = pwp.reconstruct(counts, model, callback=scouted.append)
    assert float(found.mu) == pytest.approx(float(expected.mu), rel=0.1)
    assert problems.distance(found.image, pwp.ADMM(model).solve(counts, found.mu).image) < 3e-3
    assert sum(t.iterations for t in scouted) < sum(t.iterations for t in plain)


def test_no_true_minimum_is_reported():
    selection = pwp.reconstruct(torch.full((16, 16), 5), pwp.Emission(pwp.Identity()))
    assert "no minimum" in selection.warnings[0]
    torch.testing.assert_close(selection.image, torch.full((16, 16), 5.0))


def test_all_zero_counts_give_a_zero_image_and_a_warning():
    selection = pwp.reconstruct(np.zeros((16, 16), "u2"), pwp.Emission(pwp.Blur(np.ones((3, 3)))))
    assert not selection.image.any()
    assert selection.scores.isfinite().all()
    assert "all zero" in selection.warnings[0]


def test_an_unconverged_result_says_so():
    model, counts, _ = problems.deblurring()
    selection = pwp.reconstruct(counts, model, max_iterations=5)
    assert not selection.converged
    assert any("did not converge" in warning for warning in selection.warnings)


@pytest.mark.parametrize("dtype", [">f4", ">i2", "u2", "i8"])
def test_numpy_arrays_of_any_byte_order_and_strides(dtype):
    model, counts, _ = problems.deblurring(size=24)
    array = counts.flip(0).numpy().astype(dtype)[::-1]
    assert torch.equal(pwp.reconstruct(array, model).image, pwp.reconstruct(counts, model).image)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "whitness"}, "did you mean 'whiteness'"),
        ({"method": "newton"}, "unknown method"),
        ({"grid": [1, -1]}, "grid must be positive"),
        ({"mu": 1, "grid": [1]}, "not both"),
        ({"criterion": lambda rate, counts: rate}, "one score per sample"),
        ({"criterion": lambda rate, counts: rate.sum() * torch.nan}, "returned nan"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pwp.reconstruct(torch.ones(8, 8), pwp.Emission(pwp.Identity()), **options)


@pytest.mark.parametrize("gain", [1, 3])
def test_denoising_moves_on_from_the_whitest_mu(gain):
    field = problems.resized(skimage.data.hubble_deep_field()[:870, :870, 1], 128)
    truth, model = gain * 200 * field / field.max(), pwp.Emission(pwp.Identity())
    counts = gain * model.sample(truth / gain)
    default, whitest = (
        pwp.reconstruct(counts, model, criterion=c) for c in ("whiteness", pwp.WhitenessLoss())
    )
    best = problems.best_snr(pwp.ADMM(model), counts, truth, default.mu)
    assert snr(whitest.image, truth) + 0.2 < best - 0.25 < snr(default.image, truth)
    assert whitest.mus[whitest.scores.argmin()] == whitest.mu


def test_a_black_field_is_solved_well_enough_to_find_its_whitest_mu():
    """Solved for 1500 steps, W is lowest from μ = 12 to 17, and a tenth higher at 8.5."""
    truth = 100 * torch.tensor(np.load(problems.data_file("satellite/satellite.npy"))).float()
    model = pwp.Emission(pwp.Blur(pwp.gaussian_psf(5, 1.0), "periodic"), background=2e-3)
    counts = model.sample(truth, torch.Generator().manual_seed(0))
    assert 11 < pwp.reconstruct(counts, model, criterion=pwp.WhitenessLoss(center=False)).mu < 21
