import numpy as np
import pytest
import scipy

import torchpwp as pwp
from tests.calibration.test_camera import photons, read, scene
from torchpwp.calibration.camera import clipping

DARK = np.where(np.arange(128) < 64, 0.2, scene(30, 128))


def test_clipped_read_noise_does_not_turn_into_light():
    raw = np.round(4 * read(photons(DARK), 2.0)).clip(0)
    result = pwp.restore(raw, prior="network")
    assert raw[:, :56].mean() > 3.5
    assert result.image[:, :56].mean() == pytest.approx(0.8, abs=0.5)
    assert result.warnings == []


@pytest.mark.parametrize("level", [0.1, 0.7, 2.5])
def test_pixels_without_photons_are_not_clipped(level):
    counts, rng = photons(DARK + level - 0.2), np.random.default_rng(0)
    narrow = counts + 0.3 * counts**0.5 * rng.normal(size=counts.shape)
    for pulses in counts, narrow.clip(0), rng.gamma(counts + 1e-9):
        assert clipping.floor(np.round(12 * pulses)) is None


def test_draws_follow_the_tail():
    draws = np.random.default_rng(0).normal(size=4000)
    for bound in -1.0, 2.0, 40.0:
        tail = clipping._beyond(np.array(bound), draws)
        assert scipy.stats.kstest(tail, scipy.stats.truncnorm(bound, np.inf).cdf).pvalue > 0.01


@pytest.mark.parametrize("options", [{}, {"saturation": 250}])
def test_light_near_the_ceiling_keeps_its_level(options):
    light = np.linspace(2, 27, 128) * np.ones((128, 1))
    raw = np.round(10 * read(photons(light), 1.0)).clip(0, 250)
    result, bright = pwp.restore(raw, prior="network", **options), light > 23
    assert (raw - 10 * light)[bright].mean() < -15
    assert abs((result.image - 10 * light)[bright].mean()) < 6
    assert result.warnings == []


def test_a_saturated_region_stays_above_its_bound():
    light = 40 + 4000 * np.exp(-(np.hypot(*np.mgrid[-48:48, -48:48]) ** 2) / 300)
    image = pwp.restore(photons(light).clip(0, 1023), prior="network").image
    assert image[light > 1200].min() > 1023
    assert (image < light)[light > 1500].all()


@pytest.mark.parametrize("side", [2, 32])
def test_a_white_frame_stays_as_it_is(side):
    image = pwp.restore(np.full((side, side), 255, "u1"), prior="gaussian").image
    np.testing.assert_allclose(image, 255, rtol=1e-4)
