"""`ct` finds what a scan's options leave out, and leaves a scan alone that is as stated."""

from dataclasses import replace

import numpy as np
import pytest

import torchpwp as pwp
from experiments import clean_scans
from tests.app.test_first_look import FULL, HALF, chords, cone, fan, parallel
from torchpwp.calibration.scan.sinogram import gain_of, looks_transposed

FLUX, DEGREES = 20000, np.degrees(HALF)
FOUND = {"axis-found", "direction-reversed", "gain-from-views", "transposed"}
FOUND |= {"hardening-found", "scatter-found"}


def counts(passed, flux=FLUX, seed=0):
    return np.random.default_rng(seed).poisson(flux * passed)


def look(y, **options):
    return pwp.ct(y, **{"flux": FLUX, "prior": "fbp"} | options)


def said(result, level=None):
    return {d.code: d.values for d in result.diagnostics if level in (None, d.level)}


@pytest.mark.parametrize("offset", [-4.3, 0.4, 1.0])
def test_an_axis_that_is_not_stated_is_found(offset):
    result = look(counts(np.exp(-chords(parallel(detector_offset=offset)))), angles=DEGREES)
    assert result.report["center"] == pytest.approx(23.5 - offset, abs=0.1)
    assert not result.warnings


@pytest.mark.parametrize(("center", "used"), [(22.1, 22.1), (24.0, 22.0)])
def test_a_stated_axis_is_kept_unless_the_views_refute_it(center, used):
    y = counts(np.exp(-chords(parallel(detector_offset=1.5))))
    result = look(y, angles=DEGREES, center=center)
    assert result.report["center"] == pytest.approx(used, abs=0.06)
    assert ("axis-replaced" in said(result, "warning")) == (center != used)
    kept = look(y, angles=DEGREES, center=center, calibrate=False)
    assert kept.report["center"] == pytest.approx(center)


@pytest.mark.parametrize("scan", [fan, cone])
def test_a_wrong_direction_and_a_wrong_axis_are_mended_together(scan):
    y = counts(np.exp(-chords(scan(-FULL, detector_offset=2))))
    result, right = look(y, geometry=scan()), look(y, geometry=scan(-FULL, detector_offset=2))
    assert set(said(result, "warning")) == {"direction-reversed", "axis-replaced"}
    assert np.abs(result.image - right.image).mean() < 0.02 * right.image.mean()


@pytest.mark.parametrize("seed", [172, 246, 279])
def test_a_wrong_direction_is_mended_where_few_parts_show_it(seed):
    drawn = clean_scans.scan(seed)
    wrong = replace(drawn.geometry, angles=np.negative(drawn.geometry.angles))
    result, right = (
        look(drawn.counts, geometry=one, flux=drawn.flux) for one in (wrong, drawn.geometry)
    )
    assert "direction-reversed" in said(result, "warning").keys() - said(right)
    np.testing.assert_allclose(result.image, right.image, atol=1e-3 * right.image.max())


@pytest.mark.parametrize("options", [{}, {"bin": 2}])
def test_an_even_scatter_is_taken_off(options):
    y = counts(0.08 + 0.92 * np.exp(-chords(parallel())), 10 * FLUX)
    result = look(y, angles=DEGREES, flux=10 * FLUX, **options)
    assert said(result)["scatter-found"]["scatter"] == pytest.approx(0.08, abs=0.01)
    y = counts(np.exp(-chords(parallel())), 10 * FLUX)
    clean = look(y, angles=DEGREES, flux=10 * FLUX, **options).image
    assert np.abs(result.image - clean).mean() < 0.04 * clean.mean()


def test_hardening_is_undone_unless_it_is_given():
    exact = chords(parallel())
    y = counts(np.exp(-(np.sqrt(1 + 4 * 0.4 * exact) - 1) / 0.8), 10 * FLUX)
    found = said(look(y, angles=DEGREES, flux=10 * FLUX))
    assert found["hardening-found"]["hardening"] == pytest.approx(0.4, abs=0.05)
    assert not FOUND & set(said(look(y, angles=DEGREES, flux=10 * FLUX, hardening=0)))


@pytest.mark.parametrize("gain", [1 / FLUX, 0.05, 3.0])
@pytest.mark.parametrize("gives_the_flux", [False, True])
def test_camera_units_give_the_image_of_the_counts(gain, gives_the_flux):
    y = counts(np.exp(-chords(parallel())), 3000)
    result = look(gain * y, angles=DEGREES, flux=gain * 3000 if gives_the_flux else None)
    assert said(result)["gain-from-views"]["gain"] == pytest.approx(gain, rel=0.25)
    assert not result.warnings
    plain = look(y, angles=DEGREES, flux=3000).image
    np.testing.assert_allclose(result.image, plain, atol=5e-4)


@pytest.mark.parametrize("views", [48, 60])
def test_a_sinogram_of_detectors_by_views_is_read_so(views):
    angles = np.arange(views) * 180 / views
    y = counts(np.exp(-chords(parallel(np.radians(angles)))))
    result = look(y.T, angles=angles)
    assert "transposed" in said(result)
    np.testing.assert_array_equal(result.image, look(y, angles=angles).image)


def test_angles_that_only_match_the_detector_are_refused():
    with pytest.raises(ValueError, match="60, 48"):
        look(counts(np.exp(-chords(parallel()))), angles=np.arange(48) * 3.75)


def test_a_beam_that_decays_behind_a_faint_object_is_not_transposed():
    decay = np.linspace(1, 0.8, 48)[:, None]
    assert not looks_transposed(counts(decay * np.exp(-chords(parallel(HALF[:48])) / 50)))


@pytest.mark.parametrize("seed", range(12))
def test_a_clean_scan_is_left_as_stated(seed):
    rng, flux = np.random.default_rng(seed), 10 ** (2 + seed / 3)
    discs = [(*rng.uniform(-2, 2, 2), rng.uniform(12, 30), 0.04)]
    discs += [(*rng.uniform(-7, 7, 2), rng.uniform(1, 4), 0.05) for _ in range(3)]
    geometry = (parallel, fan)[seed % 2]()
    y = counts(np.exp(-chords(geometry, discs)), flux, seed)
    assert gain_of(y, np.arange(len(y))) == 1
    assert not FOUND & set(said(look(y, geometry=geometry, flux=flux)))


def test_undoing_hardening_makes_no_view_look_blank():
    rods = [(-12, 0, 5, 0.25), (12, 0, 5, 0.25)]
    y = counts(np.exp(-chords(parallel(), rods)), 10 * FLUX)
    assert "blank-views" not in said(look(y, angles=DEGREES, flux=10 * FLUX, hardening=0.5))
