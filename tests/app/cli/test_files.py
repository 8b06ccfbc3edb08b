import codecs
import json
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from astropy.io import fits
from astropy.wcs import WCS

import torchpwp as pwp
from tests import problems

COUNTS = (
    np.random.default_rng(0)
    .poisson(np.linspace(5, 400, 3 * 12 * 14).reshape(3, 12, 14))
    .astype("u2")
)


def denoised(counts):
    return pwp.reconstruct(
        counts.astype("f4"), pwp.Emission(pwp.Identity()), mu=3, debias=True
    ).image.numpy()


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["counts"] = array.T


def appended(path, array):
    for frame in array:
        tifffile.imwrite(path, frame, append=True)


WRITERS = {
    "big.npy": lambda path, a: np.save(path, a.astype(">f4")),
    "fortran.npy": lambda path, a: np.save(path, np.asfortranarray(a.astype(">i2"))),
    "a.npz": lambda path, a: np.savez_compressed(path, counts=a, times=np.arange(3)),
    "a.TIFF": lambda path, a: tifffile.imwrite(path, a, photometric="minisblack", byteorder=">"),
    "lzw.tif": lambda path, a: tifffile.imwrite(
        path, a, photometric="minisblack", compression="lzw"
    ),
    "planar.tif": lambda path, a: tifffile.imwrite(
        path, a, photometric="rgb", planarconfig="separate", compression="zlib"
    ),
    "appended.tif": appended,
    "imagej.tif": lambda path, a: tifffile.imwrite(path, a, imagej=True, metadata={"axes": "TYX"}),
    "a.ome.tif": lambda path, a: tifffile.imwrite(path, a, metadata={"axes": "CYX"}),
    "a.Fits": lambda path, a: fits.writeto(path, a),
    "a.fits.gz": lambda path, a: fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(a)]).writeto(path),
    "a.fits.fz": lambda path, a: fits.CompImageHDU(a.astype("i4")).writeto(path),
    "a.h5": lambda path, a: hdf5(path, **{"run/counts": a.astype(">i2"), "title": "x"}),
    "a.mat": lambda path, a: scipy.io.savemat(path, {"counts": a, "title": "x", "dose": 3}),
    "v73.mat": matlab_73,
}
READERS = {
    "out.tif": tifffile.imread,
    "out.NPY": np.load,
    "out.fits": fits.getdata,
    "out.h5": lambda path: h5py.File(path)["image"][()],
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_input_format_gives_the_same_result(command, name):
    WRITERS[name](name, COUNTS)
    command("restore", name, "--mu 3 -o out.npy")
    np.testing.assert_allclose(np.load("out.npy"), denoised(COUNTS), rtol=1e-4)


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("source", ["in.png", "in.npy"])
def test_colour_stays_colour_in_every_output_format(command, source, name):
    colour = np.ascontiguousarray(COUNTS.transpose(1, 2, 0))
    np.save("in.npy", colour)
    Path("in.png").write_bytes(imagecodecs.png_encode(np.dstack([colour, colour[..., :1]])))
    command("restore", source, "--mu 3 -o", name)
    result = READERS[name](name)
    assert result.dtype.str[1:] == "f4"
    np.testing.assert_allclose(result, denoised(COUNTS).transpose(1, 2, 0), rtol=1e-4)


@pytest.mark.parametrize("name", ["a.npz", "a.h5", "a.mat", "a.fits"])
def test_ambiguous_files_list_their_arrays_and_take_a_name(command, name):
    arrays = {"SCI": COUNTS[0], "ERR": COUNTS[1]}
    np.savez("a.npz", **arrays)
    hdf5("a.h5", **arrays)
    scipy.io.savemat("a.mat", arrays)
    fits.HDUList(
        [fits.PrimaryHDU(), *(fits.ImageHDU(a, name=k) for k, a in arrays.items())]
    ).writeto("a.fits")
    listing = command("restore", name, "-o out.npy", fails=True).err
    assert "SCI (12, 14)" in listing
    assert "ERR (12, 14)" in listing
    command("restore", f"{name}:ERR", "--mu 3 -o out.npy")
    np.testing.assert_allclose(np.load("out.npy"), denoised(COUNTS[1]), rtol=1e-4)


def test_sky_coordinates_survive(command):
    sky = WCS(naxis=2)
    sky.wcs.ctype, sky.wcs.crval, sky.wcs.cdelt = (
        ["RA---TAN", "DEC--TAN"],
        [83.6, 22.0],
        [-1e-3, 1e-3],
    )
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(COUNTS[0], sky.to_header())]).writeto(
        "in.fits", checksum=True
    )
    command("restore in.fits --mu 3 -o out.h5")
    command("restore out.h5 --mu 3 -o again.fits")
    with fits.open("again.fits") as units:
        units.verify("exception")
        assert WCS(units[0].header).wcs_pix2world([[3, 7]], 0) == pytest.approx(
            sky.wcs_pix2world([[3, 7]], 0)
        )
        np.testing.assert_allclose(units[0].data, denoised(denoised(COUNTS[0])), rtol=1e-4)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_voxel_sizes_reach_tv_and_the_output(command, kind):
    sizes = {
        "PhysicalSizeZ": 500,
        "PhysicalSizeZUnit": "nm",
        "PhysicalSizeY": 0.1,
        "PhysicalSizeX": 0.1,
    }
    tags = {"axes": "ZCYX", **(sizes if kind == "ome" else {"spacing": 0.5, "unit": "um"})}
    stack = np.stack([COUNTS, COUNTS[::-1]], 1)
    tifffile.imwrite("in.tif", stack, resolution=(10, 10), metadata=tags, **{kind: True})
    command("restore in.tif --sigma 0.25,0.5,0.5 --mu 3 -o out.tif")
    model = pwp.Emission(pwp.Blur(pwp.gaussian_psf((3, 5, 5), (0.25, 0.5, 0.5))))
    expected = pwp.reconstruct(
        stack[:, 1], model, pwp.TotalVariation(spacing=(5, 1, 1)), mu=3, debias=True
    ).image
    with tifffile.TiffFile("out.tif") as file:
        np.testing.assert_allclose(file.asarray()[:, 1], expected, rtol=1e-4)
        assert (file.series[0].axes, file.pages[0].resolution) == ("ZCYX", (10, 10))
        assert (
            'PhysicalSizeZ="0.5"' in file.ome_metadata
            if kind == "ome"
            else file.imagej_metadata["spacing"] == 0.5
        )


def test_colour_is_never_taken_for_depth(command):
    np.save("in.npy", COUNTS.transpose(1, 2, 0))
    assert (
        "needs a depth axis" in command("restore in.npy --sigma 1,1,1 -o out.npy", fails=True).err
    )


@pytest.mark.parametrize(
    "name", ["lzw.tif", "a.TIFF", "big.npy", "a.npz", "a.Fits", "a.h5", "a.mat"]
)
def test_a_truncated_file_is_an_error(command, name):
    WRITERS[name](name, np.tile(COUNTS, (1, 5, 5)))
    Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size // 2])
    assert "cannot read" in command("restore", name, "--mu 3 -o out.npy", fails=True).err


def test_pickles_are_never_loaded(command):
    class Trap:
        def __reduce__(self):
            return Path("sprung").touch, ()

    np.save("in.npy", np.full((4, 4), Trap()))
    assert "pickled" in command("restore in.npy -o out.npy", fails=True).err
    assert not Path("sprung").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_text_files_work_as_people_save_them(command, encoding):
    angles = np.arange(12) * 15.0
    radon = pwp.Radon(pwp.ParallelBeam((14, 14), np.deg2rad(angles), 14))
    geometry = '# 5 µm\r\n\r\nbeam = "parallel"\r\nimage_shape = [14, 14]\r\ndetectors = 14\r\n'
    Path("scan.toml").write_bytes(codecs.encode(geometry, encoding))
    Path("angles.csv").write_bytes(
        codecs.encode("Angle (°)\r\n\r\n" + "\r\n".join(map(str, angles)), encoding)
    )
    np.save("in.npy", COUNTS[0])
    command("ct in.npy --geometry scan.toml --angles angles.csv --flux 200 --mu 1 -o out.npy")
    expected = pwp.reconstruct(COUNTS[0], pwp.Transmission(radon, 200), mu=1).image
    torch.testing.assert_close(torch.tensor(np.load("out.npy")), expected)


def test_a_stored_geometry_file_opens_and_a_misspelt_key_is_named(command):
    stored = problems.ROOT / "tests/fixtures/scan_v1.toml"
    np.save("in.npy", COUNTS[0])
    command("ct in.npy --geometry", stored, "--flux 200 --mu 1 -o out.npy")
    assert np.load("out.npy").shape == (8, 10)
    assert json.loads(Path("out.json").read_text())["center"] == 7
    Path("scan.toml").write_text(stored.read_text().replace("pixel_size", "pixelsize"))
    assert (
        "did you mean 'pixel_size'"
        in command("ct in.npy --geometry scan.toml --flux 9 -o b.npy", fails=True).err
    )


def test_reports_keep_the_fields_of_format_1(command):
    stored = json.loads((problems.ROOT / "tests/fixtures/report_v1.json").read_text())
    np.save("in.npy", COUNTS[0])
    command("restore in.npy -o out.npy")
    report = json.loads(Path("out.json").read_text())
    assert {key: type(report.get(key)) for key in stored} == {
        key: type(value) for key, value in stored.items()
    }
    assert stored["settings"].keys() <= report["settings"].keys()


def test_matlab_originals_give_the_result_of_their_copies(command):
    folder = problems.data_file("pet_transmission")
    for name, counts, flux in (
        ("a", "counts.npy", "blank.npy"),
        ("b", "phan_trans.mat", "phan_blank.mat"),
    ):
        command(
            "ct",
            folder / counts,
            "--geometry",
            folder / "scan.toml",
            "--flux",
            folder / flux,
            f"--mu 0.04 -o {name}.npy",
        )
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))
