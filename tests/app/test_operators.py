"""`restore` and `ct` under a user's operators and methods."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

import torchpwp as pwp
from tests import problems
from torchpwp._app import memory
from torchpwp._app.partition import Slices

BLUR = pwp.Blur(pwp.gaussian_psf(5, 1.0))
SCAN = pwp.ParallelBeam((24, 24), np.arange(20) * np.pi / 20, 36)
CAMERA = pwp.Camera(gain=3, offset=100)


class Varying(pwp.LinearOperator):
    """Sharp on the left and blurred on the right."""

    def forward(self, x):
        share = torch.linspace(0, 1, x.shape[-1])
        return (1 - share) * x + share * BLUR(x)


class Leaking(Varying):
    """It loses the light that leaves the image."""

    def forward(self, x):
        return super().forward(torch.nn.functional.pad(x, (2, 2, 2, 2)))[..., 2:-2, 2:-2]


class Dimmed(pwp.Blur):
    def forward(self, x):
        return super().forward(x) / 2

    def adjoint(self, y):
        return super().adjoint(y) / 2


class Smooth(pwp.Reconstructor):
    bytes_per_pixel = 0

    def forward(self, counts, mu, model):
        smooth = [ndimage.gaussian_filter(y, 1 / float(m)) for y, m in zip(counts, mu, strict=True)]
        return torch.tensor(np.stack(smooth))


class Blank(pwp.Reconstructor):
    mu_choice, bytes_per_pixel = "fixed", 0

    def forward(self, counts, mu, model):
        return torch.zeros_like(model.operator.adjoint(counts))


def matrix(image_shape, data_shape):
    size = int(np.prod(data_shape)), int(np.prod(image_shape))
    entries = torch.rand(size, generator=torch.Generator().manual_seed(0)) ** 8
    return pwp.Matrix(entries, image_shape, data_shape)


def counts_of(operator, shape):
    truth = 5 + 30 * problems.camera(max(shape[-2:]))[: shape[-2], : shape[-1]].expand(shape)
    return pwp.Emission(operator).sample(truth, torch.Generator().manual_seed(0))


def distance(ours, theirs):
    return problems.distance(torch.as_tensor(ours), torch.as_tensor(theirs))


def within(megabytes):
    return memory._LIBRARIES + megabytes * 2**20


def codes(result):
    return [found.code for found in result.diagnostics]


@pytest.mark.parametrize(
    ("operator", "shape", "gain"),
    [
        (pwp.Bin(2) @ BLUR, (2, 24, 32), float(pwp.Bin(2)(torch.ones(2, 2)))),
        (matrix((6, 8), (200,)), (2, 6, 8), None),
        (matrix((6, 8), (10, 12)), (6, 8), None),
        (matrix((8, 8), (8, 8)), (8, 8), None),
        (2 * pwp.Blur(pwp.gaussian_psf((3, 3, 3), 0.6)), (6, 16, 16), 2),
        (pwp.Stack([BLUR, pwp.Identity()]), (3, 16, 16), 1),
        (pwp.Stack([BLUR, 2 * BLUR]), (16, 16), None),
        (pwp.Radon(SCAN), (2, 24, 24), None),
        (3 * BLUR, (24, 24), 3),
        (Dimmed(BLUR.psf), (24, 24), 0.5),
        (Varying(), (24, 24), 1),
        (Leaking(), (24, 24), 1),
    ],
)
def test_the_result_is_reconstructs_in_the_files_units(operator, shape, gain, tmp_path):
    counts = counts_of(operator, shape)
    expected = pwp.reconstruct(counts, pwp.Emission(operator), mu=2, debias=True).image
    result = pwp.restore(100 + 3 * counts, operator=operator, camera=CAMERA, mu=2)
    assert result.image.shape == shape
    assert distance(result.image - (100 / gain if gain else 0), 3 * expected) < 2e-3
    assert any("offset was left out" in note for note in result.notes) == (gain is None)
    result.save(tmp_path / "out.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), result.image)


def test_a_fitted_camera_under_binning_gives_back_the_raw_frames():
    operator = pwp.Bin(2) @ BLUR
    counts = counts_of(operator, (192, 192))
    photons = pwp.reconstruct(counts, pwp.Emission(operator), debias=True).image
    result = pwp.restore(100 + 3 * counts, prior="tv", operator=operator)
    assert distance(operator(torch.tensor(result.image)) - 100, 3 * operator(photons)) < 0.03


def test_correlated_noise_is_spread_on_the_cameras_pixels():
    operator, waves = pwp.Bin(2) @ BLUR, np.linspace(0, 0.5, 9)
    power = np.exp(-4 * np.pi**2 * 0.4**2 * waves**2)
    camera = pwp.Camera(gain=3, offset=100, spectrum=np.outer(power, power))
    counts = counts_of(operator, (48, 48))
    photons = pwp.reconstruct(counts, pwp.Emission(operator), mu=2, debias=True).image
    result = pwp.restore(camera.to_raw(counts), operator=operator, camera=camera, mu=2)
    seen, expected = operator(torch.tensor(result.image)), camera.to_raw(operator(photons))
    assert distance(seen - 100, expected - 100) < 3e-3


def test_binning_gives_finer_pixels_and_a_matrix_none(tmp_path):
    file, metadata = tmp_path / "in.tif", {"unit": "um", "axes": "YX"}
    counts = counts_of(pwp.Identity(), (8, 8)).numpy()
    tifffile.imwrite(file, counts, imagej=True, resolution=(5, 5), metadata=metadata)
    binned = pwp.restore(file, operator=pwp.Bin(2) @ BLUR, mu=1).report["pixel_size"]
    assert (binned["Y"], binned["X"]) == pytest.approx((0.1, 0.1))
    assert "X" not in pwp.restore(file, operator=matrix((8, 8), (8, 8)), mu=1).report["pixel_size"]


def test_colour_planes_stay_interleaved_under_binning():
    counts = torch.poisson(torch.tensor([5.0, 50, 500]).expand(8, 12, 3))
    image = torch.tensor(pwp.restore(counts, operator=pwp.Bin(2), mu=1).image)
    assert image.shape == (16, 24, 3)
    means = pwp.Bin(2)(image.movedim(-1, 0)).mean((1, 2))
    np.testing.assert_allclose(means, counts.mean((0, 1)), rtol=0.02)


@pytest.mark.parametrize("operator", [2 * BLUR, Dimmed(BLUR.psf), Varying()])
def test_tiles_equal_the_whole(operator):
    counts = counts_of(operator, (96, 256))
    given = {"operator": operator, "calibrate": False}
    tiled = pwp.restore(counts, prior="tv", max_memory=within(5), **given)
    whole = pwp.reconstruct(counts, pwp.Emission(operator))
    assert "tiled" in codes(tiled)
    assert tiled.mu == pytest.approx(float(whole.mu), rel=0.35)
    same = pwp.restore(counts, mu=tiled.mu, **given).image
    assert distance(tiled.image, same) < 2e-3
    assert np.abs(np.diff(tiled.image - same).mean(0)).max() < 0.005 * same.mean()  # No seam.


@pytest.mark.parametrize(
    ("operator", "shape"), [(pwp.Bin(4), (64, 64)), (pwp.Stack([BLUR, BLUR]), (2, 160, 160))]
)
def test_an_operator_that_cannot_be_tiled_says_so(operator, shape):
    with pytest.raises(ValueError, match="the operator cannot be cut into tiles"):
        pwp.restore(np.ones(shape), prior="tv", operator=operator, max_memory=within(5))


def test_frames_are_pooled_under_binning():
    operator = pwp.Bin(2) @ BLUR
    truth = 2 * problems.camera(32).expand(6, 32, 32)
    counts = pwp.Emission(operator).sample(truth, torch.Generator().manual_seed(0))
    given = {"operator": operator, "prior": "network", "calibrate": False, "axes": "TYX"}
    alone, pooled = (pwp.restore(counts, independent=apart, **given) for apart in (True, False))
    assert "pooled" in codes(pooled)
    assert distance(pooled.image, truth) < 0.9 * distance(alone.image, truth)


@pytest.mark.parametrize(("shape", "megabytes"), [((3, 32, 32), 100), ((96, 256), 12)])
def test_a_users_method_wins_a_list(shape, megabytes):
    counts, model = counts_of(pwp.Identity(), shape), pwp.Emission(pwp.Identity())
    given = {"calibrate": False, "debias": False, "max_memory": within(megabytes)}
    result = pwp.restore(counts, prior=[Blank(), Smooth()], **given)
    assert (result.report["prior"], "tiled" in codes(result)) == ("Smooth", len(shape) == 2)
    first = counts.reshape(-1, *shape[-2:])[0]
    expected = pwp.reconstruct(first, model, Smooth(), mu=float(np.ravel(result.mu)[0])).image
    assert distance(result.image.reshape(-1, *shape[-2:])[0], expected) < 1e-4


def test_a_list_chooses_for_the_slices_of_a_scan():
    model = pwp.Transmission(pwp.Radon(SCAN), 500.0)
    counts = model.sample(0.05 * problems.camera(24).expand(2, 24, 24))
    given = {"geometry": SCAN, "flux": 500, "axes": "ZVX"}
    result = pwp.ct(counts, prior=[Blank(), "tv"], **given)
    assert result.report["prior"] == "tv"
    np.testing.assert_array_equal(result.image, pwp.ct(counts, **given).image)


def test_a_list_of_priors_resumes(command, monkeypatch):
    np.save("in.npy", counts_of(pwp.Identity(), (3, 32, 32)))
    job, solve = "restore in.npy --prior tv,gaussian -o", Slices.solve
    command(job, "plain.npy")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Slices, "solve", lambda *given: solve(*given) if given[1] < 2 else 1 / 0)
        command(job, "out.npy")
    monkeypatch.setattr("torchpwp._app.choices._choose", lambda *_: pytest.fail("it chose again"))
    command(job, "out.npy")
    plain, resumed = (json.loads(Path(f"{name}.json").read_text()) for name in ("plain", "out"))
    assert "resumed with 2 of 3 slices finished" in resumed["notes"]
    assert resumed["prior"] == plain["prior"] in ("tv", "gaussian")
    assert Path("out.npy").read_bytes() == Path("plain.npy").read_bytes()
