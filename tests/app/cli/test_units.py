import dataclasses
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.ndimage
import torch

import torchpwp as pwp
from tests import problems


def result(name="out"):
    return torch.tensor(np.load(f"{name}.npy")), json.loads(Path(f"{name}.json").read_text())


def said(words):
    return any(words in warning for warning in result()[1]["warnings"])


def test_gain_and_offset_give_the_plain_result(command):
    counts = problems.deblurring(size=32)[1].numpy()
    np.save("plain.npy", counts)
    np.save("camera.npy", (4 * counts + 100).astype("u2"))
    command("restore plain.npy --prior tv --sigma 1 -o a.npy")
    command("restore camera.npy --prior tv --sigma 1 --gain 4 --offset 100 -o b.npy")
    assert torch.equal(result("a")[0], result("b")[0])
    assert result("a")[1]["mu"] == result("b")[1]["mu"]


@pytest.mark.parametrize("peak", [3.0, 300.0])
def test_the_gain_is_estimated_from_the_data(command, peak):
    np.save("in.npy", 3.5 * problems.deblurring(peak, 160)[1].numpy() + 100)
    command("restore in.npy --gain auto --offset 100 --mu 1 -o out.npy")
    assert result()[1]["gain"] == pytest.approx(3.5, rel=0.1)


def test_uint16_extremes_do_not_wrap_round(command):
    raw = np.full((16, 16), 120, "u2")
    raw[2, 2], raw[9, 9:11] = 65535, 40
    np.save("in.npy", raw)
    command("restore in.npy --offset 100 --mu 1000 -o out.npy")
    assert result()[0][2, 2] == pytest.approx(65435, rel=0.01)
    assert result()[0][9, 9] < 0.1
    assert said("2 pixels were below the offset")
    command("restore in.npy --offset 100 --mu 1000 --saturation 65535 --force -o out.npy")
    assert result()[0][2, 2] == pytest.approx(20, rel=0.05)


def test_values_that_are_not_counts_are_flagged(command):
    _, counts, _ = problems.ct(500.0, 24, 12)
    np.save("scaled.npy", counts / counts.max())
    np.save("log.npy", (600 / counts).log())
    np.savetxt("angles.txt", np.arange(12) * 30)
    command("restore scaled.npy --mu 1 -o out.npy")
    assert said("scaled to [0, 1]")
    command("ct log.npy --angles angles.txt --flux 500 --mu 1 --force -o out.npy")
    assert said("log-transformed")


def test_nans_become_masked_pixels(command):
    counts = problems.deblurring(size=24)[1]
    mask = torch.rand(24, 24) > 0.05
    np.save("in.npy", counts.where(mask, torch.nan))
    command("restore in.npy --prior tv -o out.npy")
    assert said(f"{int((~mask).sum())} pixels were masked because they are NaN")
    torch.testing.assert_close(
        result()[0],
        pwp.reconstruct(counts, pwp.Emission(pwp.Identity(), mask=mask), debias=True).image,
    )


def test_all_zero_counts(command):
    np.save("in.npy", np.zeros((16, 16), "u1"))
    command("restore in.npy --sigma 1 -o out.npy")
    assert not result()[0].any()
    assert said("all zero")


@pytest.mark.parametrize("criterion", ["whiteness", "risk", "adp", "nedp"])
@pytest.mark.slow
def test_a_masked_dead_column_leaves_no_ring(criterion):
    model, counts, truth = problems.ct(5.0)
    mask, flux = torch.arange(64) != 25, torch.full((64,), 5.0)
    masked = pwp.Transmission(model.operator, flux * mask, mask=mask)
    dead, hot = (
        pwp.reconstruct(counts.where(mask, value), masked, criterion=criterion)
        for value in (0, 1e4)
    )
    assert torch.equal(dead.image, hot.image)
    assert dead.image.isfinite().all()
    # With no noise, any ring stands out.
    rate = model(truth)
    problems_at_mu = (rate, model), (rate * mask, model), (rate * mask, masked)
    clean, ringed, mended = (
        pwp.reconstruct(*p, mu=dead.mu, calibrate=False).image for p in problems_at_mu
    )
    assert (mended - clean).norm() < 0.25 * (ringed - clean).norm()


def test_an_impulse_under_an_asymmetric_psf_is_put_back(command):
    psf, impulse = np.arange(1.0, 17).reshape(4, 4) ** 2, np.zeros((12, 12))
    impulse[5, 7] = 1e4
    np.save("psf.npy", psf)
    np.save("in.npy", scipy.ndimage.convolve(impulse, psf / psf.sum()))
    command("restore in.npy --psf psf.npy --no-center-psf --mu 1000 -o out.npy")
    assert problems.distance(result()[0], torch.tensor(impulse)) < 0.05


@pytest.mark.parametrize("shift", [(4, 0), (8, 8)])
def test_a_psf_from_a_file_is_centred(command, shift):
    np.save("psf.npy", pwp.gaussian_psf(15, 1.0).roll(shift, (0, 1)))
    np.save("in.npy", 1 + 1e4 * pwp.gaussian_psf(21, 1.0))
    command("restore in.npy --psf psf.npy --mu 1 -o out.npy")
    assert divmod(int(result()[0].argmax()), 21) == (10, 10)
    assert not said("will shift")


def test_a_bright_edge_leaves_the_opposite_one_alone(command):
    scene = torch.full((48, 64), 2.0)
    scene[:, :12] = 300
    np.save("in.npy", pwp.Emission(pwp.Blur(pwp.gaussian_psf(13, 1.5))).sample(scene)[8:40, 8:56])
    command("restore in.npy --sigma 1.5 -o out.npy")
    assert result()[0][:, -3:].mean() == pytest.approx(2, abs=0.5)


def test_a_transposed_sinogram_is_named_and_can_be_read(command):
    counts = problems.ct(500.0, 24, 12)[1]
    np.savetxt("angles.txt", np.arange(12) * 30)
    np.save("right.npy", counts)
    np.save("turned.npy", counts.T)
    scan = "--angles angles.txt --flux 500 --mu 1"
    assert "looks transposed" in command("ct turned.npy", scan, "-o a.npy", fails=True).err
    command("ct turned.npy --axes XV", scan, "-o a.npy")
    command("ct right.npy", scan, "-o b.npy")
    assert torch.equal(result("a")[0], result("b")[0])


@pytest.mark.parametrize(
    ("beam", "offset", "flux"), [("parallel", 2.5, 50), ("parallel", -2.5, 5000), ("fan", 2.5, 200)]
)
def test_the_rotation_axis_is_found(command, beam, offset, flux):
    scan = pwp.ParallelBeam(
        (64, 64), np.arange(60) * np.pi / 60, 64, pixel_size=0.15, detector_size=0.17
    )
    scan = scan if beam == "parallel" else problems.fan(64, 60)
    keys = dataclasses.asdict(scan) | {"beam": beam}
    Path("scan.toml").write_text(
        "\n".join(f"{key} = {json.dumps(value)}" for key, value in keys.items())
    )
    shifted = pwp.Transmission(pwp.Radon(dataclasses.replace(scan, detector_offset=offset)), flux)
    np.save("in.npy", shifted.sample(problems.phantom().roll(4, 1)))
    command(f"ct in.npy --geometry scan.toml --flux {flux} --center auto --mu 0.3 -o out.npy")
    column = result()[1]["center"]
    assert column == pytest.approx(31.5 - offset, abs=0.25)
    command(f"ct in.npy --geometry scan.toml --flux {flux} --center {column} --mu 0.3 -o set.npy")
    assert torch.equal(result()[0], result("set")[0])


def test_data_exchange_brings_its_flats_darks_and_angles(command):
    degrees, flux = np.arange(30) * 6.0, 300 + 100 * torch.rand(2, 1, 32)
    model = pwp.Transmission(pwp.Radon(pwp.ParallelBeam((32, 32), np.deg2rad(degrees), 32)), flux)
    counts = model.sample(0.2 * torch.stack([problems.phantom(32), problems.phantom(32).T]))
    flats = torch.poisson(flux.expand(2, 20, 32))
    with h5py.File("scan.h5", "w") as file:
        file["exchange/theta"], file["exchange/data_dark"] = degrees, np.full((3, 2, 32), 50)
        file["exchange/data"], file["exchange/data_white"] = (
            2 * a.transpose(0, 1) + 50 for a in (counts, flats)
        )
    command("ct scan.h5 --gain 2 -o out.npy")
    expected = pwp.reconstruct(
        counts, pwp.Transmission(model.operator, flats.mean(1, keepdim=True))
    )
    assert problems.distance(result()[0], expected.image) < 1e-3


def test_the_gain_is_estimated_from_flickering_flats(command):
    flicker, pattern = 1 + 0.1 * torch.rand(8, 1, 1), 200 + 200 * torch.rand(64, 64)
    np.save("flats.npy", 2 * torch.poisson(flicker * pattern) + 50)
    np.save("in.npy", 2 * torch.poisson(0.1 * pattern) + 50)
    command("restore in.npy --prior tv --flats flats.npy --offset 50 --gain auto -o out.npy")
    assert result()[1]["gain"] == pytest.approx(2, rel=0.04)
    assert result()[0].std() < 0.03 * result()[0].mean()
