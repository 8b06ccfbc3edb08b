import numpy as np
import pytest
import tifffile
import torch
from scipy.special import j1

import torchpwp as pwp
from tests import problems
from torchpwp.calibration.psf import Lens, computed_psf, overhang, resampled, without_pedestal


def tiff(path, values, size):
    tags = {"imagej": True, "resolution": (1 / size, 1 / size), "metadata": {"unit": "um"}}
    tifffile.imwrite(path, np.asarray(values, "f4"), **tags)
    return path


def quality(result, truth):
    return problems.snr(torch.tensor(result.image), truth)


def test_a_finely_sampled_noisy_bead_on_a_pedestal_is_as_good_as_the_truth(tmp_path):
    psf, truth = pwp.gaussian_psf(13, 1.5), 200 * problems.camera()
    counts = tiff(tmp_path / "y.tif", pwp.Emission(pwp.Blur(psf)).sample(truth), 0.1)
    bead = torch.poisson(100 + 5e4 * pwp.gaussian_psf(61, 2.96))
    found = pwp.restore(counts, prior="tv", psf=tiff(tmp_path / "bead.tif", bead, 0.05))
    assert quality(found, truth) > quality(pwp.restore(counts, prior="tv", psf=psf), truth) - 0.3
    assert "pedestal of 10" in found.notes[0] or "pedestal of 99" in found.notes[0]
    assert "resampled" in found.notes[1]


@pytest.mark.parametrize(
    "psf", [np.ones((9, 9)), np.eye(9), (1 + np.hypot(*np.ogrid[-7:8, -7:8]) ** 2 / 4) ** -1.5]
)
def test_a_psf_with_no_pedestal_is_left_alone(psf):
    assert without_pedestal(psf, []) is psf


@pytest.mark.parametrize("size", [0.25, 0.5, 0.7, 2.0])
@pytest.mark.parametrize("length", [40, 41])
def test_resampling_keeps_the_sum_the_centre_and_the_width(size, length):
    line = resampled(pwp.gaussian_psf(length, 4.0).double().numpy(), (size, size)).sum(0)
    places = np.arange(len(line)) - len(line) // 2
    assert (line.sum(), line @ places) == pytest.approx((1, 0), abs=1e-3)
    assert (line @ places**2) ** 0.5 == pytest.approx(4 * size, rel=0.05)


@pytest.mark.parametrize("shift", [(1, 0), (-3, 2)])
def test_an_off_centre_array_warns_and_can_be_centred(shift):
    counts, psf = problems.deblurring(size=32)[1], pwp.gaussian_psf(15, 1.0)
    moved = psf.roll(shift, (0, 1))
    assert "--center-psf" in pwp.restore(counts, psf=moved, mu=2).warnings[0]
    found, expected = (pwp.restore(counts, psf=p, mu=2, center_psf=True) for p in (moved, psf))
    np.testing.assert_allclose(found.image, expected.image, atol=0.05)


@pytest.mark.parametrize("size", [14, 15])
def test_a_psf_in_fft_order_is_centred_before_its_pedestal_goes(size):
    counts, psf = problems.deblurring(size=32)[1], pwp.gaussian_psf(size, 1.0).numpy()
    found, expected = (
        pwp.restore(counts, psf=p, mu=2) for p in (np.fft.ifftshift(100 + 1e4 * psf), psf)
    )
    np.testing.assert_allclose(found.image, expected.image, atol=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_the_offset_under_a_closely_cropped_bead_is_found(seed):
    rng = np.random.default_rng(seed)
    flat = pwp.gaussian_psf(9, rng.uniform(1.5, 2.2)).numpy()
    hazy = computed_psf(Lens(1.3, 1.515, 520, 480, None), (0.3, 0.1, 0.1), (11, 21, 21))
    for psf in flat, hazy:
        light, offset = 1e4 * psf / psf.max(), rng.uniform(100, 500)
        found = without_pedestal(offset + rng.poisson(light), [])
        assert found.sum() == pytest.approx(light.sum(), rel=0.05)


def test_the_rings_of_a_clean_widefield_psf_are_no_pedestal():
    psf = computed_psf(Lens(1.3, 1.515, 520, 480, None), (0.3, 0.1, 0.1), (11, 21, 21))
    assert without_pedestal(psf, []) is psf


def test_a_psf_larger_than_the_data_is_cropped():
    counts, psf = torch.poisson(torch.full((5, 12, 12), 9.0)), pwp.gaussian_psf((15, 15, 15), 1.0)
    found, expected = (pwp.restore(counts, psf=p, mu=1) for p in (psf, psf[5:10, 2:13, 2:13]))
    np.testing.assert_allclose(found.image, expected.image, rtol=1e-4)
    assert "cropped to (5, 11, 11)" in found.notes[0]


def test_each_channel_has_its_own_psf():
    psfs = [pwp.gaussian_psf(9, sigma) for sigma in (0.7, 1.8)]
    counts = problems.deblurring(size=24)[1].expand(3, 2, 24, 24)
    found = pwp.restore(counts, psf=psfs, axes="TCYX", mu=2).image
    for channel, psf in enumerate(psfs):
        np.testing.assert_array_equal(
            found[2, channel], pwp.restore(counts[0, 0], psf=psf, mu=2).image
        )
    with pytest.raises(ValueError, match="2 PSFs, but the counts have 3 channels"):
        pwp.restore(counts, psf=psfs, axes="CTYX")


def test_a_computed_psf_is_the_airy_pattern_at_a_low_aperture():
    lens = Lens(0.3, 1.0, 500, 460, None)
    volume = computed_psf(lens, (1.0, 0.1, 0.1), (31, 41, 41))
    line, v = volume[15, 20, 20:], 2 * np.pi * 0.3 / 0.5 * 0.1 * np.arange(21) + 1e-9
    np.testing.assert_allclose(line / line[0], (2 * j1(v) / v) ** 2, atol=0.025)
    assert volume[15:, 20, 20].argmin() == 11  # 2λn / NA²
    confocal = computed_psf(lens._replace(pinhole=0.2), (0.1, 0.1), (41, 41))[20, 20:]
    both = (2 * j1(v) / v * 2 * j1(v / 0.92) / (v / 0.92)) ** 2
    np.testing.assert_allclose(confocal / confocal[0], both, atol=0.05)


def test_missing_optics_are_named():
    with pytest.raises(ValueError, match="give --wavelength and --spacing"):
        pwp.restore(np.ones((8, 8)), na=1.4)


def test_a_computed_psf_is_the_sum_of_the_lenss_plane_waves():
    """By Fourier transforms of the field in the pupil, with no Bessel function."""
    lens, pitch, size = Lens(1.4, 1.515, 520, 480, None), 0.02, 1024
    found = computed_psf(lens, (0.4, pitch, pitch), (3, 61, 61))
    x, y = np.meshgrid(*[np.fft.fftfreq(size, pitch) * 0.52 / 1.515] * 2)
    inside = np.hypot(x, y) < 1.4 / 1.515
    z, expected = np.sqrt(np.where(inside, 1 - x * x - y * y, 1)), []
    for depth in 0, 0.4:
        wave = inside * np.exp(2j * np.pi * 1.515 / 0.52 * z * depth) / np.sqrt(z)
        field = 1 - x * x / (1 + z), x * y / (1 + z), x
        power = sum(np.abs(np.fft.ifft2(wave * part)) ** 2 for part in field)
        expected.append((power + power.T)[0, :31])
    np.testing.assert_allclose(found[1:, 30, 30:], expected / expected[0][0], atol=0.006)


def test_every_plane_of_a_widefield_psf_holds_the_same_light():
    light = computed_psf(Lens(1.4, 1.515, 520, 480, None), (1, 0.3, 0.3), (11, 101, 101))
    np.testing.assert_allclose(light.sum((1, 2)), light[5].sum(), rtol=0.04)


@pytest.mark.parametrize(
    ("channel", "code", "values"),
    [
        ({"AcquisitionMode": "MultiPhotonMicroscopy"}, "psf-multiphoton", {"photons": 2}),
        ({"ExcitationWavelength": 1300}, "psf-multiphoton", {"photons": 3}),
        ({"PinholeSize": 76.1}, "psf-confocal", {"pinhole": 2}),
        ({"PinholeSize": 1e5}, "pinhole-unknown", {"diameter": 1e5}),
    ],
)
def test_a_files_optics_choose_its_psf(tmp_path, channel, code, values):
    tags = {"axes": "YX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    tags["Channel"] = channel | {"EmissionWavelength": 520}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", np.full((16, 16), 9, "u2"), metadata=tags)
    lens = '<Instrument><Objective LensNA="1.0" NominalMagnification="60"/></Instrument><Image'
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace("<Image", lens))
    found = {d.code: d.values for d in pwp.restore(path, psf="auto", mu=1).diagnostics}
    assert values.items() <= found[code].items()


def test_two_photons_square_the_lasers_focus():
    two = computed_psf(Lens(1, 1.33, 520, 920, None, 2), (0.3, 0.02, 0.02), (5, 41, 41))
    one = computed_psf(Lens(1, 1.33, 920, 900, None), (0.3, 0.02, 0.02), (5, 41, 41))
    np.testing.assert_allclose(two, one**2, atol=0.002)


def test_haze_is_allowed_for_under_any_convolution():
    blur = pwp.Blur(torch.ones(7, 3, 3) / 63, ndim=3)
    product = blur @ pwp.Blur(torch.ones(1, 1, 1), ndim=3)
    operators = blur, 2.0 * blur, product, pwp.Identity(ndim=3)
    assert [overhang(operator, 12, (8, 8)) for operator in operators] == [3, 3, 3, 0]
