import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import skimage.data
import skimage.draw
import torch
from scipy import fft, ndimage, signal

import torchpwp as pwp
from tests import problems

FIXTURES = Path(__file__).parent.parent / "fixtures"
THREE_TAPS = np.array([0.2, 0.6, 0.2])


def scene(peak, size=128, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(size, size)), 6)
    return peak * (0.03 + (field / field.std()).clip(0, 2) / 2)


def photons(light, seed=1):
    return np.random.default_rng(seed).poisson(light).astype(float)


def read(values, deviation, seed=2):
    return np.random.default_rng(seed).normal(values, deviation)


def spread(values):
    return ndimage.convolve(values, np.outer(THREE_TAPS, THREE_TAPS))


def lagged(values):
    return signal.lfilter([0.6], [1, -0.4], values, zi=0.4 * values[..., :1])[0]


def snr(image, truth):
    return 10 * np.log10(truth.var() / np.mean((np.asarray(image) - truth) ** 2))


def best_gaussian(raw, truth):
    return max(snr(ndimage.gaussian_filter(raw, w), truth) for w in 2 ** np.arange(-1, 3, 0.25))


def codes(result):
    return [found.code for found in result.diagnostics]


@pytest.mark.parametrize("seed", range(8))
def test_a_random_camera_is_found(seed):
    rng = np.random.default_rng(seed)
    gain, offset, noise = np.exp(rng.uniform(0.5, 3)), rng.uniform(-50, 500), rng.uniform(0, 2)
    light = scene(rng.uniform(20, 200), 192, seed)
    camera = pwp.Camera.fit(offset + gain * read(photons(light), noise))
    assert camera.gain == pytest.approx(gain, rel=0.12)
    assert (camera.offset - offset) / gain == pytest.approx(0, abs=4)
    assert camera.read_noise**2 - (camera.offset - offset) / gain == pytest.approx(
        noise**2, abs=1.5
    )
    assert (camera.row_noise, camera.column_noise) == (0, 0)


@pytest.mark.parametrize("seed", range(8))
def test_true_counts_are_left_alone(seed):
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=(96, 96)), rng.uniform(0.9, 4))
    counts = rng.poisson(10 ** rng.uniform(-0.5, 2) * np.exp(0.6 * field / field.std()))
    assert vars(pwp.Camera.fit(counts)) == vars(pwp.Camera())


@pytest.mark.parametrize(
    ("flaw", "correlation"), [(spread, (0.24 / 0.44, 0.24 / 0.44)), (lagged, (0, 0.4))]
)
def test_correlated_noise_becomes_white_poisson_noise(flaw, correlation):
    light = scene(30, 192)
    raw = 50 + 6 * flaw(photons(light))
    camera = pwp.Camera.fit(raw)
    assert camera.correlation == pytest.approx(correlation, abs=0.04)
    counts, _ = camera.to_counts(raw)
    rate, model = camera.to_counts(50 + 6 * flaw(light))
    z = ((counts - rate) / (rate + model.read_noise**2).clamp_min(0.1).sqrt()).numpy()
    assert 0.75 < z.var() < 1.05
    assert np.abs([np.mean(z[1:] * z[:-1]), np.mean(z[:, 1:] * z[:, :-1])]).max() < 0.05
    np.testing.assert_allclose(camera.to_raw(counts * camera.excess), raw, atol=1e-6)


@pytest.mark.parametrize("flaw", [spread, lagged, lambda values: values])
def test_with_nothing_given_it_beats_a_gaussian_in_the_files_units(flaw):
    light = 20 * problems.phantom(128).numpy() + 2
    raw, truth = np.round(480 + 7 * flaw(photons(light))), 480 + 7 * flaw(light)
    result = pwp.restore(raw, prior="network")
    assert snr(result.image, truth) > best_gaussian(raw, truth) + 0.5
    assert (result.report["gain"], result.warnings) == (1, [])
    (reported,) = result.report["cameras"]
    assert reported["variances"][0] == pytest.approx(reported["fitted_variances"][0], rel=0.2)


def test_what_is_asked_for_sets_the_units():
    light = scene(40)
    raw = 300 + 5 * photons(light)
    for given, expected in (
        ({"gain": 5}, light + 60),
        ({"offset": 300}, 5 * light),
        ({"gain": "auto", "offset": "auto"}, light),
        ({"gain": 5, "background": 61}, light - 1),
        ({"exposure": 2}, 150 + 2.5 * light),
    ):
        image = pwp.restore(raw, prior="gaussian", **given).image
        assert image.mean() == pytest.approx(expected.mean(), rel=0.08), given


@pytest.mark.parametrize("plain", [{"mu": 2}, {"calibrate": False}])
def test_a_given_mu_takes_the_counts_at_their_word(plain):
    raw = 20 + 3 * photons(scene(10, 48))
    model = pwp.Emission(pwp.Identity())
    expected = pwp.reconstruct(raw.astype("f4"), model, mu=plain.get("mu"), debias=True).image
    np.testing.assert_array_equal(pwp.restore(raw, prior="tv", **plain).image, expected)


def test_electron_multiplication_doubles_the_noise_of_the_given_gain():
    light = scene(20)
    raw = read(500 + 40 * np.random.default_rng(0).gamma(photons(light) + 1e-9), 10)
    result = pwp.restore(raw, gain=40, offset=500, prior="network")
    assert (result.cameras[0].gain, result.cameras[0].excess) == pytest.approx((40, 2), rel=0.12)
    assert result.image.mean() == pytest.approx(light.mean(), rel=0.02)
    assert "excess-noise" in codes(result)


@pytest.mark.parametrize("shape", [(128, 1), (1, 128)])
def test_the_offsets_of_lines_are_taken_out(shape):
    clean, offsets = read(photons(scene(10)), 1), np.random.default_rng(3).normal(0, 1, shape)
    camera = pwp.Camera.fit(clean + offsets, gain=1, offset=0)
    assert (camera.row_noise, camera.column_noise) == pytest.approx(
        np.array(shape) // 128, abs=0.25
    )
    left = camera.excess * camera.to_counts(clean + offsets)[0].numpy() - clean
    assert left.std() < 0.4


@pytest.mark.parametrize("period", [2.3, 4, 9, 60])
def test_bars_across_the_whole_frame_are_no_row_noise(period):
    bars = np.arange(128)[:, None] % period < period / 2
    assert pwp.Camera.fit(100 + 3 * photons(5 + 40 * bars * np.ones(128))).row_noise == 0


def stars(sky):
    light = np.zeros((96, 96))
    light[16::32, 16::32] = np.geomspace(3e3, 1e6, 9).reshape(3, 3)
    return photons(sky + ndimage.gaussian_filter(light, 1.5))


def apertures(image):
    return image.reshape(3, 32, 3, 32)[:, 9:24, :, 9:24].sum((1, 3))


def test_a_subtracted_sky_needs_no_option():
    raw = stars(400) - 400
    found = apertures(pwp.restore(raw, sigma=1.5, prior="tv").image)
    np.testing.assert_allclose(found, apertures(raw), rtol=0.03, atol=600)


@pytest.mark.parametrize("sigma", [1.0, 1.5, 2.5])
def test_only_what_is_sharper_than_the_psf_is_masked(sigma):
    hits = np.zeros((96, 96), bool)
    hits[3, 5::20] = hits[range(60, 68), range(28, 36)] = hits[30, 60:70] = True
    hits[90:92, 4:6] = sigma > 1
    blur = pwp.Blur(pwp.gaussian_psf(15, sigma))
    assert pwp.Camera().to_counts(stars(50), blur)[1].mask is None
    assert np.array_equal(~pwp.Camera().to_counts(stars(50) + 2000 * hits, blur)[1].mask, hits)


def test_hot_pixels_are_reported():
    raw = photons(scene(10, 64))
    raw[9, 9] = 900
    result = pwp.restore(raw, sigma=1.5, prior="tv")
    assert [d.values for d in result.diagnostics if d.code == "masked-spikes"] == [{"count": 1}]
    assert result.image[9, 9] < 15


def test_eight_bits_clipped_at_both_ends():
    light = scene(60, 192) - 1.5
    raw = np.round(5 * read(photons(light), 1)).clip(0, 255).astype("u1")
    assert pwp.Camera.fit(raw).gain == pytest.approx(5, rel=0.2)


def test_a_stack_or_flats_tell_noise_from_a_texture_that_looks_like_it():
    light = 20 + 200 * np.random.default_rng(0).random((96, 96)) * np.linspace(0, 1, 96)
    frames = np.stack([10 + 4 * spread(photons(light, seed)) for seed in range(6)])
    flats = np.stack([10 + 4 * spread(photons(np.full((96, 96), 150), s)) for s in range(4)])
    assert pwp.Camera.fit(frames[0], offset=10).gain != pytest.approx(4, rel=0.5)
    for camera in pwp.Camera.fit(frames), pwp.Camera.fit(flats[0], flats=flats, offset=10):
        assert camera.gain == pytest.approx(4, rel=0.2)


def test_a_running_mean_is_not_measured_by_its_differences():
    frames = 10 + 4 * photons(np.broadcast_to(scene(50), (12, 128, 128)))
    averaged = ndimage.uniform_filter1d(frames, 4, 0, mode="wrap")
    assert pwp.Camera.fit(averaged).gain == pytest.approx(1, rel=0.15)


def demosaiced(values):
    """The red of a colour camera, which was then sharpened."""
    tent = np.outer(*[[0.5, 1, 0.5]] * 2)
    red = ndimage.convolve(values * np.tile([[1, 0], [0, 0]], (64, 64)), tent, mode="mirror")
    return 2 * red - ndimage.gaussian_filter(red, 1.5)


def test_a_diagonal_correlation_is_allowed_for():
    raw, truth = (
        10 + 2 * (v + np.roll(v, (1, 1), (0, 1))) for v in (photons(scene(100)), scene(100))
    )
    result = pwp.restore(raw, prior="network")
    assert result.warnings == []
    assert snr(result.image, truth) > best_gaussian(raw, truth)


def test_noise_that_compression_has_smoothed_is_found():
    blocks = photons(scene(60)).reshape(-1, 8, len(scene(60)) // 8, 8)
    terms = fft.dctn(blocks, axes=(1, 3), norm="ortho")
    steps = 3 + 4 * np.add.outer(range(8), range(8))[:, None]
    blocks = fft.idctn(np.round(terms / steps) * steps, axes=(1, 3), norm="ortho")
    raw, truth = np.round(3 * blocks.reshape(scene(60).shape)), 3 * scene(60)
    assert snr(pwp.restore(raw, prior="network").image, truth) > best_gaussian(raw, truth)


def test_a_fine_texture_under_stars_is_not_noise():
    rng, stars = np.random.default_rng(0), np.zeros((160, 160))
    field = ndimage.gaussian_filter(rng.normal(size=stars.shape), 1.0)
    stars[20::60, 20::60] = 3e4
    light = 60 * np.exp(0.6 * field / field.std()) + ndimage.gaussian_filter(stars, 1.5)
    assert pwp.Camera.fit(100 + 5 * read(photons(light), 1.0)).gain == pytest.approx(5, rel=0.4)


@pytest.mark.parametrize("flaw", [demosaiced, lambda v: ndimage.zoom(v[:64, :64], 2, order=3)])
def test_noise_that_only_binning_shows_is_removed(flaw):
    raw, truth = 10 + 4 * flaw(photons(scene(100))), 10 + 4 * flaw(scene(100))
    result = pwp.restore(raw, prior="network")
    assert ("noise-binned" in codes(result), result.warnings) == (True, [])
    assert snr(result.image, truth) > best_gaussian(raw, truth) - 0.3


@pytest.mark.parametrize("seed", [0, 2])
def test_demosaiced_noise_is_found_beneath_white_rounding_noise(seed):
    tent, light = np.outer(*[[0.5, 1, 0.5]] * 2), scene(5, seed=seed) + 2.5
    mosaic = photons(light) * np.tile([[1, 0], [0, 0]], (64, 64))
    raw = np.round(10 * ndimage.convolve(mosaic, tent, mode="mirror"))
    result = pwp.restore(raw, prior="network")
    assert "noise-binned" in codes(result)
    assert snr(result.image, 10 * light) > snr(raw, 10 * light) + 6


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_bright_tangle_is_not_taken_for_resampled_noise(seed):
    rng, lines = np.random.default_rng(seed), np.zeros((128, 128))
    for ends in rng.integers(0, 128, (80, 4)):
        lines[skimage.draw.line(*ends)] += 1
    light = 1e5 * ndimage.gaussian_filter(lines, 1.3)
    raw, truth = 100 + 2 * photons(light), 100 + 2 * light
    assert snr(pwp.restore(raw, prior="network").image, truth) > snr(raw, truth) - 1


def test_a_bright_texture_is_not_taken_for_noise():
    light = 150.0 * skimage.data.brick()[100:228:2, 40:168:2]
    counts = photons(light)
    assert snr(pwp.restore(counts, prior="network").image, light) > snr(counts, light) - 0.3


@pytest.mark.parametrize("gains", [(3, 9, 20), (5, 5, 5)])
def test_the_files_of_a_folder_get_their_own_cameras_if_they_differ(tmp_path, gains):
    raws = [100 + gain * photons(scene(30, 96, seed), seed) for seed, gain in enumerate(gains)]
    for number, raw in enumerate(raws):
        np.save(tmp_path / f"{number}.npy", raw)
    result = pwp.restore(tmp_path, prior="gaussian", gain="auto", offset=100)
    assert ("camera-per-file" in codes(result)) == (gains[0] != gains[1])
    if gains[0] != gains[1]:
        alone = [pwp.restore(raw, prior="gaussian", gain="auto", offset=100).image for raw in raws]
        np.testing.assert_allclose(result.image, alone, rtol=1e-5)


@pytest.mark.parametrize(("shape", "options"), [((2, 64, 64), {}), ((63, 65), {"sigma": 2})])
def test_a_colour_mosaic_is_four_planes(shape, options):
    colours = np.tile([[1, 2], [2, 0.5]], (33, 33))[: shape[-2], : shape[-1]]
    light = np.broadcast_to(colours * (10 + scene(10, 66)[: shape[-2], : shape[-1]]), shape)
    mask, raw = np.ones(shape[-2:]), photons(light)
    mask[5, 8], raw[..., 5, 8] = 0, np.inf
    result = pwp.restore(raw, prior="gaussian", mask=mask, **options)
    assert "colour-mosaic" in codes(result)
    assert np.mean((result.image - light) ** 2) < 0.2 * light.mean()


def test_the_smoother_is_a_gaussian_of_nearly_the_best_width():
    counts = photons(light := scene(5))
    result = pwp.reconstruct(counts, pwp.Emission(pwp.Identity()), "gaussian")
    expected = ndimage.gaussian_filter(counts, 1 / float(result.mu), truncate=3.2)
    np.testing.assert_allclose(result.image, expected, atol=0.02)
    assert snr(result.image, light) > best_gaussian(counts, light) - 0.3


def test_each_channels_camera_is_saved_and_used_again(command):
    np.save("in.npy", np.stack([100 + g * photons(scene(40, 64)) for g in (3, 12)]))
    restore = "restore in.npy --axes CYX --prior gaussian"
    command(restore, "--save-camera saved.safetensors -o first.npy", draws=True)
    command(restore, "--camera saved.safetensors -o again.npy")
    np.testing.assert_array_equal(np.load("first.npy"), np.load("again.npy"))
    gains = [camera["gain"] for camera in json.loads(Path("first.json").read_text())["cameras"]]
    assert gains == pytest.approx([3, 12], rel=0.15)
    assert pwp.Camera.load("saved.safetensors", channel=1).gain == gains[1]
    for options, message in (
        ("--save-camera in.npy --force", "overwrite an input"),
        ("--save-camera saved.safetensors", "already exists"),
        ("--camera saved.safetensors --gain 2", "not both"),
        ("--camera in.npy", "not a safetensors file"),
    ):
        assert message in command(restore, options, "-o out.npy", fails=True).err


def test_a_camera_of_format_1_opens():
    camera = pwp.Camera.load(FIXTURES / "camera_v1.safetensors")
    assert (camera.gain, camera.read_noise, camera.excess, camera.row_noise) == (4, 1.5, 2, 0.5)
    assert camera.offset.tolist() == [[100, 101], [102, 103]]
    assert camera.spectrum.tolist() == [[1, 0.25], [1, 0.25]]


def test_training_takes_raw_frames():
    counts = torch.tensor(photons(np.stack([scene(9, 32, seed) for seed in range(2)]))).float()
    model, few = pwp.Emission(pwp.Identity()), {"steps": 1, "batch_size": 1, "iterations": 2}
    raw = pwp.train(100 + 4 * counts, model, camera=pwp.Camera(4, 100), **few)
    assert raw.losses == pwp.train(counts, model, **few).losses


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pwp.Camera.fit(np.ones((64, 64))), "cannot measure the noise"),
        (lambda: pwp.Camera.fit(np.full((64, 64), np.nan)), "cannot measure the noise"),
        (lambda: pwp.Camera.fit(photons(np.ones((7, 90)))), "cannot measure the noise"),
        (lambda: pwp.Camera.fit(np.ones((64, 64, 3))), "3 channels"),
        (lambda: pwp.Camera.fit(np.ones(64)), "at least 2 axes"),
        (lambda: pwp.Camera.fit(np.ones((9, 9)), mask=np.ones((8, 9))), "mask has shape"),
        (lambda: pwp.Camera.fit(np.ones((9, 9)), offset=np.nan), "offset must be finite"),
        (lambda: pwp.Camera.fit(np.ones((9, 9)), offset=1, darks=np.ones((9, 9))), "not both"),
        (lambda: pwp.Camera(gain=0), "gain must be positive"),
        (lambda: pwp.Camera(offset=np.ones((3, 3))).to_counts(np.ones((8, 8))), "offset has shape"),
        (lambda: pwp.Camera().to_counts(np.full((8, 8), np.inf)), "infinite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


class Smoothing(pwp.LinearOperator):
    """A blur that states nothing of itself."""

    def forward(self, x):
        kernel = pwp.gaussian_psf(15, 1.5).to(x)[None, None]
        flat = torch.nn.functional.conv2d(x.reshape(-1, 1, *x.shape[-2:]), kernel, padding=7)
        return flat.reshape(x.shape)


class Binning(pwp.LinearOperator):
    image_shape = 192, 96

    def forward(self, x):
        return x.unflatten(-2, (96, 2)).sum(-2)


@pytest.mark.parametrize(
    ("operator", "masked"),
    [
        (2.0 * pwp.Blur(pwp.gaussian_psf(15, 1.5)), [[3, 5]]),
        (Smoothing(), [[3, 5]]),
        (pwp.Identity(), [[3, 5]]),
        (Binning(), []),
    ],
    ids=["multiple", "probed", "identity", "binning"],
)
def test_hot_pixels_are_masked_under_any_convolution(operator, masked):
    raw = stars(50)
    raw[3, 5] += 2000
    mask = pwp.Camera().to_counts(raw, operator)[1].mask
    assert ([] if mask is None else (~mask).nonzero().tolist()) == masked


def test_a_fit_takes_files_darks_and_a_map_for_each_frame(tmp_path):
    raw = read(100 + 4 * photons(np.broadcast_to(scene(50), (6, 128, 128))), 6)
    darks, mask = read(np.full((16, 128, 128), 100.0), 6, 3), np.ones(raw.shape, bool)
    raw[2, :64], mask[2, :64] = read(raw[2, :64], 100), False
    np.savez(tmp_path / "all.npz", raw=raw, darks=darks)
    scipy.io.savemat(tmp_path / "last.mat", {"raw": np.moveaxis(raw, 0, -1)})
    for given in raw, f"{tmp_path}/all.npz:raw", tmp_path / "last.mat":
        camera = pwp.Camera.fit(given, darks=f"{tmp_path}/all.npz:darks", mask=mask)
        assert (camera.gain, camera.read_noise) == pytest.approx((4, 1.5), rel=0.1)
        np.testing.assert_allclose(camera.offset, darks.mean(0))
    last = pwp.Camera.fit(tmp_path / "last.mat", mask=np.moveaxis(mask, 0, -1))
    assert last.gain == pwp.Camera.fit(raw, mask=mask).gain
