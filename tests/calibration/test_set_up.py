"""An image smaller than the object, and the faults of a set-up that get a warning."""

import numpy as np
import pytest

import torchpwp as pwp
from tests.app.test_first_look import DISCS, FULL, HALF, chords, cone, fan, parallel, water_error
from torchpwp.calibration.scan.extent import likely_margins
from torchpwp.calibration.scan.sinogram import Sinogram
from torchpwp.calibration.scan.survey import survey

FLUX = 20000


def counts(integrals, flux=FLUX, seed=0):
    return np.random.default_rng(seed).poisson(flux * np.exp(-integrals))


def warned(integrals, geometry, **options):
    result = pwp.ct(counts(integrals), geometry=geometry, flux=FLUX, **options)
    return [found.code for found in result.diagnostics if found.level == "warning"]


@pytest.mark.parametrize("geometry", [parallel(size=20), cone(FULL[::2], size=34, rows=4)])
def test_an_image_smaller_than_the_object_keeps_its_level(geometry):
    result = pwp.ct(counts(chords(geometry)), geometry=geometry, flux=FLUX, mu=0.003)
    assert result.image.shape == geometry.image_shape
    assert water_error(result.image) < 25


@pytest.mark.parametrize("seed", range(40))
def test_only_an_object_outside_the_image_asks_for_a_margin(seed):
    rng = np.random.default_rng(seed)
    geometry, flux = (parallel, fan)[seed % 2](cells=64, size=32), 10 ** rng.uniform(3, 6)
    corner = rng.choice([-1, 1], 2) * 11.8

    def margin(discs):
        y = counts(chords(geometry, discs), flux, seed).astype(float)
        sinogram = Sinogram(y, flux + 0 * y, 0 * y, np.arange(len(y)))
        return max(likely_margins(sinogram, geometry), default=0)

    assert margin([(0, 0, 15.9, 0.04), (*corner, 4, rng.uniform(0, 0.1))]) == 0
    radius = rng.uniform(18, 26)
    assert radius <= 16 + margin([(0, 0, radius, 0.04)]) <= radius + 6


@pytest.mark.parametrize(
    ("degrees", "covered"),
    [
        (np.arange(-60, 61, 3), 123),
        (np.r_[0:60:2, 180:240:2], 60),
        (np.arange(0, 180, 20), None),
        (np.r_[0:90, 93:180], None),
        (np.random.default_rng(0).uniform(0, 360, 40), None),
    ],
)
def test_a_missing_wedge_is_named(degrees, covered):
    geometry = parallel(np.radians(degrees))
    result = pwp.ct(counts(chords(geometry)), geometry=geometry, flux=FLUX, prior="fbp")
    found = [d.values["degrees"] for d in result.diagnostics if d.code == "limited-angle"]
    assert found == pytest.approx([covered] if covered else [])


def test_a_misfit_names_an_axis_that_is_off():
    y = counts(chords(parallel(detector_offset=1.5)))
    found = pwp.reconstruct(y, pwp.Transmission(pwp.Radon(parallel()), FLUX)).diagnostics
    assert [one.code for one in found if one.level == "warning"] == ["axis-off"]


def test_a_misfit_with_no_cause_is_left_to_the_uncalibrated_scan():
    waves = 0.1 * np.sin(np.arange(48) / 2 + 9 * HALF[:, None]) * np.hanning(48)
    integrals = chords(parallel(), DISCS) + waves * np.cos(14 * HALF[:, None])
    assert warned(integrals, parallel(), calibrate=False) == ["misfit"]
    assert warned(integrals, parallel()) == []


@pytest.mark.parametrize("seed", range(12))
def test_a_faint_object_is_not_taken_for_air(seed):
    rng, beam = np.random.default_rng(seed), (1, 0.9)[seed % 2]
    integrals, flux = chords(parallel()) * rng.uniform(0.01, 0.1), 10 ** rng.uniform(4.5, 6)
    y = counts(integrals, beam * flux, seed).astype(float)
    flaws = survey(Sinogram(y, flux + 0 * y, 0 * y, np.arange(len(y))), 23.5).flaws
    assert flaws.views.mean() == pytest.approx(np.log(beam), abs=0.03 * integrals.mean())


@pytest.mark.parametrize("radius", [26, 29])
def test_an_object_a_little_wider_than_the_detector_keeps_its_level(radius):
    y = counts(chords(parallel(), [(0, 0, radius, 0.04), DISCS[1]]))
    assert water_error(pwp.ct(y, geometry=parallel(), flux=FLUX).image) < 20
