"""FBP and FDK through `ct`, on the exact chords of discs and cylinders."""

import numpy as np
import pytest
import torch

import torchpwp as pwp
from torchpwp._app.inputs.binning import binned
from torchpwp.io.source import in_memory
from torchpwp.io.stack import Samples
from torchpwp.operators.tomography.geometry import ray_lines

WATER, FLUX, SIZE = 0.04, 400_000, 48
DISCS = [(1, -1, 20, WATER), (8, 6, 4, WATER)]  # x, y, radius and attenuation.
FAR = {"source_distance": 90, "detector_distance": 0}
HALF, FULL = np.radians(np.arange(60) * 3.0), np.radians(np.arange(90) * 4.0)
SHORT = np.radians(np.arange(72) * 3.0)


def chords(geometry, discs=DISCS):
    if isinstance(geometry, pwp.ConeBeam):  # The cylinders are endless.
        fan, rows = geometry._fan()[0], geometry.detectors[0]
        up = (np.arange(rows)[:, None] - (rows - 1) / 2) / np.hypot(90, ray_lines(fan)[0])
        return chords(fan, discs)[:, None] * np.hypot(1, up)
    (intercepts, slopes), total = ray_lines(geometry), 0
    for x, y, radius, value in discs:
        seen = complex(x, y) * np.exp(-1j * np.array(geometry.angles))[:, None]
        apart = (intercepts + slopes * seen.imag - seen.real) / np.hypot(1, slopes)
        total = total + 2 * value * np.sqrt((radius**2 - apart**2).clip(0))
    return total


def counts(geometry, discs=DISCS, gains=1.0):
    return np.random.default_rng(0).poisson(gains * FLUX * np.exp(-chords(geometry, discs)))


def water_error(image, pixel=1, within=16):
    """The root mean square in HU, away from the edges. A volume's is that of its middle slice."""
    image = np.asarray(image[len(image) // 2] if image.ndim == 3 else image)
    grid = pixel * (np.arange(len(image)) - (len(image) - 1) / 2)
    x, y = np.meshgrid(grid, -grid)
    plain = (np.hypot(x, y) < within) & (np.hypot(x - 8, y - 6) > 5 + 2 * pixel)
    return 1000 * np.sqrt(np.mean((image[plain] / WATER - 1) ** 2))


def parallel(angles=HALF, cells=SIZE, size=SIZE, **options):
    return pwp.ParallelBeam((size, size), angles, cells, **options)


def fan(angles=FULL, cells=SIZE, size=SIZE, **options):
    return pwp.FanBeam((size, size), angles, cells, **FAR, **options)


def cone(angles=FULL, cells=SIZE, size=SIZE, rows=6, **options):
    return pwp.ConeBeam((rows, size, size), angles, (rows, cells), **FAR, **options)


def look(y, geometry, **options):
    return pwp.ct(y, geometry=geometry, **{"flux": FLUX, "prior": "fbp"} | options)


@pytest.mark.parametrize(
    "geometry",
    [
        parallel(),
        parallel(FULL, 30, detector_offset=-9),
        parallel(FULL[:70], detector_offset=2),
        fan(SHORT),
        fan(-SHORT, detector_offset=1.5),
        fan(cells=30, detector_offset=9.3),
        fan(cells=30, detector_offset=-9, curved=True),
        cone(SHORT),
        cone(cells=30, detector_offset=9),
        cone(cells=30, detector_offset=-9),
    ],
)
def test_water_is_right_in_a_short_scan_and_on_a_displaced_detector(geometry):
    result = look(counts(geometry), geometry)
    assert water_error(result.image) < 30
    assert result.warnings == []


def test_flaws_are_mended_with_no_solve(monkeypatch):
    monkeypatch.setattr("torchpwp.solvers.splitting.Scheme.split", None)
    rng, geometry = np.random.default_rng(1), parallel()
    y = counts(geometry, gains=np.exp(0.03 * rng.normal(size=SIZE) + rng.normal(0, 0.03, (60, 1))))
    striped = water_error(look(y, geometry, calibrate=False).image)
    y[:, 17], y[20] = 0, 0
    result = look(y, geometry)
    assert water_error(result.image) < striped / 2
    assert {"dead-columns", "blank-views", "stripes"} <= {d.code for d in result.diagnostics}


@pytest.mark.parametrize("cells", [28, 36])
def test_an_object_wider_than_the_detector_has_no_bright_rim(cells):
    geometry = parallel(cells=cells, size=cells)
    assert water_error(look(counts(geometry), geometry).image, within=cells / 2 - 1) < 60


def test_slices_off_the_sources_level_are_those_of_the_whole():
    y = counts(geometry := cone(rows=24))
    whole, part = (look(y, geometry, calibrate=False, rows=r).image for r in (None, "19:22"))
    np.testing.assert_allclose(part, whole[19:22], atol=1e-3 * WATER)


def test_emission_and_a_multiple_of_a_scan_keep_their_units():
    model = pwp.Emission(3 * pwp.Radon(parallel()), exposure=5.0, background=2.0)
    y = torch.tensor(15 * chords(parallel()) + 2).float().expand(2, -1, -1)
    assert water_error(pwp.reconstruct(y, model, "fbp").image[1].numpy()) < 20


def test_a_small_mu_smooths_and_what_is_no_scan_is_refused():
    y = counts(parallel(), gains=0.002)
    sharp, smooth = (look(y, parallel(), flux=FLUX / 500, mu=mu).image for mu in (1, 0.5))
    assert water_error(smooth) < water_error(sharp) / 2
    with pytest.raises(ValueError, match="for a scan"):
        pwp.restore(y, prior="fbp")


@pytest.mark.parametrize("tilt", [0, 0.05])
def test_the_compiled_fdk_is_the_plain_one(tilt):
    radon = pwp.Radon(cone(SHORT[::6], 14, 10, tilt=tilt, row_offset=0.3, detector_offset=2))
    y = torch.rand(2, 12, 6, 14, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(radon.fbp(y), radon.fbp(y.double()).float(), atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize(
    "geometry",
    [
        parallel(cells=50, detector_offset=1.2),
        fan(cells=50, detector_offset=-1, curved=True),
        cone(cells=50, rows=7, row_offset=0.4, tilt=0.2, detector_offset=1),
        pwp.ConeBeam.from_vectors((7, SIZE, SIZE), cone(tilt=0.1).vectors, (7, 50)),
    ],
)
def test_a_binned_cell_lies_in_the_middle_of_those_that_it_sums(geometry):
    coarse = binned(Samples(in_memory(np.zeros((1, 1))), "VX", "VX"), geometry, 3)[1]
    if isinstance(geometry, pwp.ConeBeam):
        point = np.array([3.0, -5, 1])
        np.testing.assert_allclose(3 * coarse._seen_at(point) + 1, geometry._seen_at(point))
    else:
        np.testing.assert_allclose(ray_lines(coarse)[0], ray_lines(geometry)[0][1:48:3])


def test_binning_keeps_the_units_under_flats_darks_and_masks():
    gains = np.random.default_rng(2).uniform(0.5, 1.5, (5, 97))
    exact = chords(parallel(cells=97, detector_size=0.5, detector_offset=2), DISCS)[:, None]
    y, flats = 100 + FLUX * gains * np.exp(-exact), 100 + FLUX * gains[None]
    y[:, 0, 30], y[7, :, 40:44], y[:, 3] = np.nan, np.nan, np.nan
    scan = {"angles": np.degrees(HALF), "flats": flats, "offset": 100, "center": "auto"}
    result = pwp.ct(y, **scan, bin=2, prior="fbp")
    assert result.image.shape == (2, 49, 49)
    assert max(water_error(2 * image) for image in result.image) < 30
    assert result.report["center"] == pytest.approx(46, abs=0.3)
    assert result.report["pixel_size"]["X"] == 2


def test_a_binned_cone_takes_rows_and_a_region_in_unbinned_pixels():
    y = counts(geometry := cone(rows=12))
    whole = look(y, geometry, bin=2, calibrate=False).image
    assert whole.shape == (6, 24, 24)
    assert water_error(whole, pixel=2) < 30
    part = look(y, geometry, bin=2, calibrate=False, rows="4:8", region=(10, 21, 0, 48)).image
    np.testing.assert_allclose(part, whole[2:4, 5:11], atol=1e-3 * WATER)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bin": 0}, "bin"),
        ({"bin": 49}, "more than the detector"),
        ({"region": (0, 10, 5)}, "four whole numbers"),
        ({"region": (9, 9, 0, 5)}, "top < bottom"),
        ({"region": (0, 49, 0, 5)}, "beyond the image"),
    ],
)
def test_a_bad_bin_or_region_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        look(counts(parallel()), parallel(), **options)
