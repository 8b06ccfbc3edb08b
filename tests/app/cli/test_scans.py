import json
import math
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import torch

import torchpwp as pwp
from experiments import scans
from tests import problems

DEGREES = np.arange(30) * 6.0


@pytest.fixture
def views(command):
    """(views, rows, cells) in camera units with an offset of 10. Each row differs."""
    rng = np.random.default_rng(0)
    rows = [scans.discs(rng, 32, 30, radius=0.35).transmission for _ in range(3)]
    values = (rng.poisson(800 * np.stack(rows, 1)) + 10).astype("u2")
    np.save("plain.npy", values)
    np.savetxt("angles.txt", DEGREES)
    command("ct plain.npy --angles angles.txt --flux 800 --offset 10 --mu 0.01 -o expected.npy")
    return values


def agrees(command, arguments, rows=slice(None)):
    command("ct", arguments, "--mu 0.01 --force -o out.npy")
    np.testing.assert_allclose(np.load("out.npy"), np.load("expected.npy")[rows], atol=1e-5)


def write_nxtomo(views, link=None, units=None):
    flat, dark = np.full_like(views[:1], 810), np.full_like(views[:1], 10)
    frames = np.concatenate([dark, flat - 20, views[:9], 0 * dark, views[9:], flat + 20])
    angles = np.r_[0, 0, DEGREES[:9], 77, DEGREES[9:], 0]
    with h5py.File("frames.h5", "w") as file:
        file["data"] = frames
    with h5py.File("scan.nx", "w") as file:
        file["entry0/definition"] = "NXtomo"
        detector = file.create_group("entry0/instrument/detector")
        detector["image_key"] = [2, 1] + [0] * 9 + [3] + [0] * 21 + [1]
        if link == "virtual":
            layout = h5py.VirtualLayout(frames.shape, frames.dtype)
            layout[:] = h5py.VirtualSource("frames.h5", "data", frames.shape)
            detector.create_virtual_dataset("data", layout)
        else:
            detector["data"] = h5py.ExternalLink("frames.h5", "data") if link else frames
        file["entry0/sample/rotation_angle"] = np.radians(angles) if units == "rad" else angles
        if units:
            file["entry0/sample/rotation_angle"].attrs["units"] = units


@pytest.mark.parametrize(
    ("link", "units"), [(None, None), ("external", "rad"), ("virtual", "degree")]
)
def test_nxtomo(command, views, link, units):
    write_nxtomo(views, link, units)
    agrees(command, "scan.nx")
    if link:
        Path("frames.h5").unlink()
        assert "frames.h5, which is missing" in command("ct scan.nx -o b.npy", fails=True).err


def test_a_folder_or_a_pattern_of_views_with_flats_and_darks(command, views):
    for folder, frames in ("views", views), ("flats", [views[0] * 0 + 810] * 2):
        Path(folder).mkdir()
        for number, frame in enumerate(frames):
            tifffile.imwrite(f"{folder}/v{number}.tif", frame, photometric="minisblack")
    np.save("dark.npy", views[0] * 0 + 10)
    rest = "--angles angles.txt --flats flats --darks dark.npy"
    agrees(command, f"views {rest}")
    agrees(command, f"views/v*.tif --rows 1: {rest}", slice(1, None))

    whole = Path("views/v7.tif").read_bytes()
    Path("views/v7.tif").write_bytes(whole[:-40])
    assert "v7.tif" in command(f"ct views {rest} -o b.npy", fails=True).err
    tifffile.imwrite("views/v7.tif", views[0, :2], photometric="minisblack")
    assert "v7.tif has shape (2, 32)" in command(f"ct views {rest} -o b.npy", fails=True).err


def test_an_mrc_tilt_series_brings_its_angles(command, views):
    mrcfile.write("tilts.mrc", views)
    np.savetxt("tilts.rawtlt", DEGREES)
    agrees(command, "tilts.mrc --flux 800 --offset 10")
    Path("tilts.mrc").write_bytes(Path("tilts.mrc").read_bytes()[:-100])
    assert "tilts.mrc" in command("ct tilts.mrc --flux 800 -o b.npy", fails=True).err


def test_data_exchange_flats_have_their_own_axes(command, views):
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = views, DEGREES
        file["exchange/data_dark"] = np.full((1, 3, 32), 10)
        file["exchange/data_white"] = np.full((3, 3, 32), 810) + np.array([-50, 0, 50])[:, None]
        file["exchange/data_white"].attrs["axes"] = "y:theta_white:x"
    agrees(command, "scan.h5")
    agrees(command, "scan.h5 --rows -1", slice(2, 3))
    assert "none of the 3" in command("ct scan.h5 --rows 5:9 -o b.npy", fails=True).err


@pytest.mark.parametrize(
    ("count", "cause"), [(29, "repeats the first"), (31, "end point"), (20, "flats or darks")]
)
def test_unequal_numbers_of_views_and_angles_are_explained(command, views, count, cause):
    np.savetxt("angles.txt", np.arange(count) * 6)
    said = command("ct plain.npy --angles angles.txt --flux 800 -o b.npy", fails=True).err
    assert f"30 views and {count} angles" in said
    assert cause in said


@pytest.mark.parametrize("options", ["--gain 20", "--gain 20 --flux 16000"])
def test_the_flux_comes_from_the_air_or_from_camera_units(command, views, options):
    np.save("in.npy", 20 * (views - 10))
    assert "flux" in command("ct in.npy --angles angles.txt --mu 0.01 -o out.npy", options).err
    assert np.load("out.npy").sum() == pytest.approx(np.load("expected.npy").sum(), rel=0.03)


def test_half_an_acquisition_gives_the_whole_object(command):
    scan = scans.discs(np.random.default_rng(0), 40, 80, 2 * math.pi, -14, 0.75)
    np.save("in.npy", np.random.default_rng(0).poisson(2000 * scan.transmission))
    np.savetxt("angles.txt", np.degrees(scan.geometry.angles))
    command("ct in.npy --angles angles.txt --center auto -o out.npy")
    image = np.load("out.npy")
    assert json.loads(Path("out.json").read_text())["center"] == pytest.approx(33.5, abs=0.25)
    assert (image[34] > 0.004).sum() == pytest.approx(60, abs=2)


def test_an_emission_sinogram(command):
    scan = pwp.ParallelBeam((32, 32), np.radians(DEGREES), 32, detector_offset=1)
    model, truth = pwp.Emission(pwp.Radon(scan), exposure=2.0), 20 * problems.phantom(32)
    np.save("in.npy", counts := model.sample(truth))
    np.savetxt("angles.txt", DEGREES)
    command("ct in.npy --emission --exposure 2 --angles angles.txt --center 14.5 -o out.npy")
    expected = pwp.reconstruct(counts, model, debias=True).image
    assert problems.distance(torch.tensor(np.load("out.npy")), expected) < 1e-3
