import numpy as np
import pytest
from scipy import ndimage

import torchpwp as pwp

SKY, WIDTH = 20.0, 1.4
NOISE = (4 * np.pi * WIDTH**2 * SKY) ** 0.5  # Of a faint source's flux.


def field(fluxes, seed=0):
    """The light of sources at random places within a grid's cells, and their places."""
    side, rng = round(len(fluxes) ** 0.5), np.random.default_rng(seed)
    places = 9.5 + 20 * np.mgrid[:side, :side].reshape(2, -1).T + rng.uniform(-1, 1, (side**2, 2))
    lines = np.exp(-((np.arange(20 * side) - places[..., None]) ** 2) / 2 / WIDTH**2)
    return np.einsum("n,ni,nj->ij", fluxes, lines[:, 0], lines[:, 1]) / (
        2 * np.pi * WIDTH**2
    ), places


def fluxes_of(image):
    side = len(image) // 20
    return (
        (np.asarray(image) - SKY).reshape(side, 20, side, 20)[:, 5:15, :, 5:15].sum((1, 3)).ravel()
    )


@pytest.mark.parametrize("deviations", [5, 10, 1000])
def test_points_keep_their_flux(deviations):
    light, _ = field(np.full(144, deviations * NOISE))
    counts = np.random.default_rng(1).poisson(SKY + light)
    model = pwp.Emission(pwp.Blur(pwp.gaussian_psf(13, WIDTH)))
    image = pwp.reconstruct(counts, model, "points").image
    assert fluxes_of(image).mean() == pytest.approx(deviations * NOISE, rel=0.05)
    assert image.min() > 0.9 * SKY


@pytest.mark.parametrize("deviations", [10, 25])
def test_the_network_keeps_the_flux_of_faint_sources(deviations):
    light, _ = field(np.full(64, deviations * NOISE))
    counts = np.random.default_rng(1).poisson(SKY + light)
    image = pwp.restore(counts, sigma=WIDTH, prior="network").image
    assert fluxes_of(image).mean() == pytest.approx(deviations * NOISE, rel=0.05)


def test_points_with_no_psf_keep_their_width():
    light, _ = field(np.geomspace(200, 2e4, 16))
    counts = np.random.default_rng(1).poisson(SKY + light)
    image = pwp.reconstruct(counts, pwp.Emission(pwp.Identity()), "points").image.numpy()
    assert np.mean((image - SKY - light) ** 2) < 0.2 * counts.mean()


@pytest.mark.parametrize(
    ("prior", "ceiling"), [("tv", None), ("network", None), ("gaussian", 4095)]
)
def test_bright_sources_spoil_no_sky_under_any_prior(prior, ceiling):
    light, places = field(fluxes := np.geomspace(5e3, 1e6, 9))
    counts = np.random.default_rng(1).poisson(SKY + light).clip(0, ceiling)
    result = pwp.restore(counts, sigma=WIDTH, prior=prior)
    np.testing.assert_allclose(fluxes_of(result.image), fluxes, rtol=0.05)
    assert result.image.min() > 0.7 * SKY
    cells = np.arange(9).reshape(3, 3).repeat(20, 0).repeat(20, 1)
    found = ndimage.center_of_mass(result.image - SKY, cells, range(9))
    np.testing.assert_allclose(found, places, atol=0.15)
    assert result.warnings == []


def test_the_errors_hold_the_noise_of_bright_sources():
    light, _ = field(np.full(9, 3e4))
    first, second = (
        pwp.restore(
            np.random.default_rng(seed).poisson(SKY + light),
            sigma=WIDTH,
            prior="gaussian",
            errors=True,
        )
        for seed in (1, 2)
    )
    cores = first.image > 1000
    scatter = (first.image - second.image)[cores].std() / 2**0.5
    assert np.mean(first.error[cores] ** 2) ** 0.5 == pytest.approx(scatter, rel=0.3)


def test_points_refuse_a_volume():
    with pytest.raises(ValueError, match="2-D Emission"):
        pwp.reconstruct(np.ones((4, 8, 8)), pwp.Emission(pwp.Identity(ndim=3)), "points")
