import numpy as np
import pytest
import torch
from scipy import ndimage

import torchpwp as pwp
from tests import problems
from tests.calibration.test_camera import photons, read, scene
from torchpwp.calibration.camera.blanks import blanks

LIGHT = scene(30, 96)
RAW = np.round(100 + 3 * read(photons(LIGHT), 1.2))
ROWS, COLUMNS = np.mgrid[:96, :96]


@pytest.fixture(scope="module")
def clean():
    return pwp.restore(RAW, prior="network").image


@pytest.mark.parametrize(
    ("place", "value", "stays"),
    [
        (np.s_[40, 9::20], 65535, False),
        (np.s_[7, 50], 0, False),
        (np.s_[5:7, 5:7], -9999, False),
        (np.s_[20:26, 20:26], 1e30, False),
        (np.s_[33], 0, False),
        (np.s_[:, 70], RAW[:, 70] - 60, False),
        (np.s_[:, 44:50], 0, True),
        (COLUMNS < ROWS / 4 - 3, 0, True),
    ],
    ids=["hot", "dead", "fill", "high-fill", "dead-row", "cold-column", "gap", "margin"],
)
def test_what_is_no_measurement_costs_the_rest_nothing(clean, place, value, stays):
    raw, bad = RAW.copy(), np.zeros(RAW.shape, bool)
    raw[place], bad[place] = value, True
    result = pwp.restore(raw, prior="network")
    rest, truth = ~ndimage.binary_dilation(bad, iterations=2), 100 + 3 * LIGHT
    assert (result.image - truth)[rest].std() < 1.06 * (clean - truth)[rest].std()
    np.testing.assert_allclose(
        result.image[bad], 0 if stays else truth[bad], atol=0.01 if stays else 20
    )
    assert result.warnings == []


@pytest.mark.parametrize("seed", range(12))
def test_clean_frames_have_no_defects(seed):
    rng, blur = np.random.default_rng(seed), pwp.Blur(pwp.gaussian_psf(13, 1.5))
    picture = (problems.camera, problems.phantom)[seed % 2](96)
    counts = photons(10 ** (seed / 2 - 0.5) * blur(picture).clamp_min(0).numpy(), seed)
    raw = np.round(rng.uniform(1, 9) * read(counts, rng.choice([0, 1.5]))).clip(0)
    assert not blanks(raw, np.ones(raw.shape, bool)).found.any()
    assert pwp.Camera().to_counts(counts, blur)[1].mask is None


def test_unblurred_sources_on_an_empty_sky_stay():
    counts = photons(np.full((64, 64), 5.0))
    counts[8::16, 8::16] = 2000 + 50 * np.arange(16).reshape(4, 4)
    image = pwp.restore(counts, prior="gaussian").image
    np.testing.assert_allclose(image, np.where(counts > 100, counts, 5), atol=0.5)


def test_hot_pixels_among_faint_stars_go():
    stars = np.zeros((96, 96))
    stars[8::16, 8::16] = 25
    counts = photons(0.5 + ndimage.gaussian_filter(stars, 1.5))
    counts[[3, 50], [17, 80]] = 900
    assert pwp.restore(counts, prior="gaussian").image.max() < 5


def test_hot_pixels_beside_one_bright_star_go():
    star = np.zeros((96, 96))
    star[20::25, 20::25], star[45, 45] = 80, 4000
    counts = photons(5 + ndimage.gaussian_filter(star, 0.8))
    counts[[3, 50], [17, 80]] = 3000
    assert (~pwp.Camera().to_counts(counts)[1].mask).nonzero().tolist() == [[3, 17], [50, 80]]


def test_a_dead_row_is_found_in_a_dim_frame():
    raw = np.round(9 * read(photons(scene(4, 96)), 2.5))
    raw[33] = 0
    np.testing.assert_array_equal(blanks(raw, np.ones(raw.shape, bool)).found, ROWS == 33)


def test_hot_pixels_that_saturate_go():
    raw, places = np.round(4 * photons(16 + LIGHT / 10)), np.s_[40, 9::20]
    raw[places] = 210
    model = pwp.Camera(4.0).to_counts(raw)[1]
    assert (~model.mask).nonzero().tolist() == [[40, column] for column in range(9, 96, 20)]


def test_a_masked_array_keeps_its_mask():
    counts, used = photons(scene(20, 32)).astype("u2"), np.ones((32, 32), bool)
    counts[9:13, 9:13], used[9:13, 9:13] = 77, False
    masked, model = np.ma.array(counts, mask=~used), pwp.Emission(pwp.Identity())
    told = pwp.restore(counts, mask=used, mu=1).image
    np.testing.assert_array_equal(pwp.restore(masked, mu=1).image, told)
    told = pwp.reconstruct(counts, pwp.Emission(pwp.Identity(), mask=used), mu=1).image
    assert torch.equal(pwp.reconstruct(masked, model, mu=1).image, told)
    assert model.mask is None
