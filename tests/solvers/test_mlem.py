import numpy as np
import pytest
import scipy.signal
import torch

import torchpwp as pwp
from tests import problems
from tests.problems import distance, snr


def textbook(matrix, counts, exposure, background, steps):
    """Shepp and Vardi's update, from the flat image that has the counts' total."""
    system = exposure[:, None] * matrix
    x = np.full(matrix.shape[1], (counts - background).sum() / system.sum())
    for _ in range(steps):
        x = x * (system.T @ (counts / (system @ x + background))) / system.sum(0)
    return x


@pytest.mark.parametrize("seed", range(3))
def test_the_steps_are_the_textbooks_under_any_matrix(seed):
    rng = np.random.default_rng(seed)
    matrix, exposure = rng.random((40, 20)) ** 4, rng.uniform(0.2, 3, (2, 40))
    used, steps = rng.random(40) < 0.8, int(rng.integers(1, 30))
    counts = rng.poisson(exposure * (matrix @ rng.uniform(0, 20, 20)) + 2).astype(float)
    model = pwp.Emission(
        pwp.Matrix(matrix, (4, 5), (5, 8)),
        exposure=exposure.reshape(2, 5, 8),
        background=2.0,
        mask=used.reshape(5, 8),
    )
    found = pwp.reconstruct(counts.reshape(2, 5, 8), model, "mlem", mu=steps)
    for image, y, scale in zip(found.image, counts, exposure, strict=True):
        expected = textbook(matrix[used], y[used], scale[used], 2.0, steps)
        np.testing.assert_allclose(image.flatten(), expected, rtol=1e-3)


@pytest.mark.parametrize("kind", ["blur", "scan"])
@pytest.mark.parametrize("peak", [10, 1000])
def test_it_stops_near_its_best_step(kind, peak):
    blur, scan = pwp.Blur(pwp.gaussian_psf(9, 1.5)), pwp.Radon(problems.fan(32, 32))
    model = pwp.Emission(blur if kind == "blur" else scan, background=0.05 * peak)
    truth = peak * problems.phantom(32)
    counts = model.sample(truth, torch.Generator().manual_seed(1))
    found = pwp.reconstruct(counts, model, "mlem")
    others = [pwp.reconstruct(counts, model, "mlem", mu=f * float(found.mu)) for f in (0.5, 1, 2)]
    assert distance(others[1].image, found.image) < 1e-4
    assert snr(found.image, truth) > max(snr(other.image, truth) for other in others) - 0.5


def test_each_sample_stops_as_it_would_alone_and_a_blank_one_stays_black():
    model, counts, truth = problems.deblurring(size=32)
    batch = torch.stack([counts, model.sample(100 * truth), 0 * counts])
    found = pwp.reconstruct(batch, model, "mlem")
    assert found.mu[0] < found.mu[1]
    assert distance(found.image[0], pwp.reconstruct(counts, model, "mlem").image) < 1e-5
    assert not found.image[2].any()


def test_running_out_of_steps_is_reported():
    model, counts, _ = problems.deblurring(peak=1e4, size=32)
    found = pwp.reconstruct(counts, model, "mlem", max_iterations=5)
    assert found.mu == 5
    assert any("in 5 iterations" in warning for warning in found.warnings)


def test_what_it_cannot_serve():
    model, counts, _ = problems.ct(size=16, views=12)
    with pytest.raises(ValueError, match="Emission alone"):
        pwp.reconstruct(counts, model, "mlem")
    signed = pwp.Matrix(np.random.default_rng(0).normal(size=(16, 16)), (4, 4), (4, 4))
    with pytest.raises(ValueError, match="negative entries"):
        pwp.reconstruct(torch.ones(4, 4), pwp.Emission(signed, background=9.0), "mlem")
    model, counts, _ = problems.deblurring(size=16)
    with pytest.raises(ValueError, match="errors are not known under mlem"):
        pwp.reconstruct(counts, model, ["tv", "mlem"], errors=True)
    assert pwp.reconstruct(counts, model, "auto", errors=True).error.shape == counts.shape


def test_restore_gives_plain_richardson_lucy_for_each_frame():
    psf, truth = pwp.gaussian_psf(7, 1.2).numpy(), problems.camera(32).numpy()

    def blur(x):
        return scipy.signal.convolve2d(x, psf, "same", "symm")

    frames = np.random.default_rng(0).poisson([blur(20 * truth), blur(2000 * truth)])
    found = pwp.restore(frames, psf=psf, axes="TYX", prior="mlem", mu=6)
    for image, counts in zip(found.image, frames, strict=True):
        x = np.ones_like(truth)
        for _ in range(6):
            x = x * blur(counts / blur(x))
        np.testing.assert_allclose(image, x, rtol=1e-3)
