"""Vendors' files come from their libraries' writers, or from the public data (docs/data.md)."""

import contextlib
import sys

import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from astropy.wcs import WCS

import torchpwp as pwp
from tests import problems
from torchpwp.io.arrays import open_array

STACK = np.random.default_rng(0).poisson(20, (2, 5, 16, 18)).astype("u2")
NAMES = ("DAPI", "GFP")


def opened(path, name=None):
    with contextlib.ExitStack() as files:
        source = open_array(path, name, files)
        return source.whole(), source.axes, source.metadata


def cut_off_fails(path, folder):
    copy = folder / f"cut{path.suffix}"
    copy.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=f"cannot read .*{copy.name}"):
        opened(copy)


def write_czi(path, scenes=1):
    with pytest.importorskip("pylibCZIrw.czi").create_czi(str(path)) as file:
        for scene, channel, depth in np.ndindex(scenes, 2, 5):
            plane = STACK[channel, depth, ..., None] + np.uint16(scene)
            file.write(plane, (40 * scene, 0), {"C": channel, "Z": depth}, scene=scene)
        file.write_metadata(
            channel_names=dict(enumerate(NAMES)), scale_x=1e-7, scale_y=1e-7, scale_z=3e-7
        )
    return path


def test_czi_scenes(tmp_path):
    path = write_czi(tmp_path / "a.czi", 2)
    with pytest.raises(ValueError, match=r"name one as FILE:NAME: 0 .*, 1 "):
        opened(path)
    np.testing.assert_array_equal(opened(path, "1")[0], STACK + 1)
    cut_off_fails(path, tmp_path)


@pytest.mark.parametrize("output", ["out.ome.tif", "out.ome.zarr"])
def test_a_vendors_stack_is_deconvolved_with_no_psf_file(tmp_path, output):
    result = pwp.restore(write_czi(tmp_path / "a.czi"), na=1.4, wavelength=(450, 520), mu=1)
    result.save(tmp_path / output)
    result.save(tmp_path / output, force=True)
    values, axes, metadata = opened(tmp_path / output)
    np.testing.assert_array_equal(values, result.image)
    assert (axes, metadata.channels) == ("CZYX", NAMES)
    assert metadata.spacing == pytest.approx({"Z": 0.3, "Y": 0.1, "X": 0.1})
    assert "widefield PSF was computed" in result.notes[0]
    assert not list(tmp_path.glob(".*"))


OPTIONAL = [
    ("astropy", "a.fits"),
    ("mrcfile", "a.mrc"),
    ("nibabel", "a.nii.gz"),
    ("zarr", "a.zarr"),
]


@pytest.mark.parametrize(("library", "name"), [*OPTIONAL, ("nd2", "a.nd2")])
def test_reading_names_a_missing_library(tmp_path, monkeypatch, library, name):
    monkeypatch.setitem(sys.modules, library, None)
    (tmp_path / name).touch()
    with pytest.raises(ImportError, match=rf'needs {library} .*pip install "\.\[formats\]"'):
        opened(tmp_path / name)


@pytest.mark.parametrize(("library", "name"), OPTIONAL)
def test_writing_names_a_missing_library_before_solving(command, monkeypatch, library, name):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.setattr("torchpwp._app.run.run_job", lambda *_, **__: pytest.fail("it solved"))
    np.save("in.npy", np.ones((8, 8)))
    said = command("restore in.npy -o", name, fails=True).err
    assert f"needs {library}" in said
    assert 'pip install ".[formats]"' in said


def test_nd2(tmp_path):
    path = problems.data_file("vendors/cluster.nd2")
    values, axes, metadata = opened(path)
    with pytest.importorskip("nd2").ND2File(path) as file:
        np.testing.assert_array_equal(values, file.asarray())
        assert axes == "".join(file.sizes)
        assert metadata.spacing == dict(zip("XYZ", file.voxel_size(), strict=True))
    assert (metadata.optics.aperture, metadata.optics.emission[0]) == (0.95, 525)
    assert metadata.placement.interval == pytest.approx(10.65, abs=0.01)
    cut_off_fails(path, tmp_path)


@pytest.mark.parametrize("name", ["xz-example.lif", "LeicaLASX_wavelength-sweep_example.lif"])
def test_lif(name, tmp_path):
    path = problems.data_file(f"vendors/{name}")
    with pytest.importorskip("liffile").LifFile(path) as file:
        for index, image in enumerate(file.images):
            values, axes, metadata = opened(path, str(index))
            np.testing.assert_array_equal(values, image.asarray())
            assert metadata.spacing["X"] == pytest.approx(1e6 * np.diff(image.coords["X"])[0])
            assert "Y" in axes
    cut_off_fails(path, tmp_path)


@pytest.mark.parametrize(
    "name", ["dmTest_float32_nonSquare_diffPixelSize.dm3", "dmTest_3D_int16_64,65,66.dm4"]
)
def test_dm(name, tmp_path):
    path = problems.data_file(f"vendors/{name}")
    expected = pytest.importorskip("ncempy.io.dm").dmReader(path)
    values, _, metadata = opened(path)
    np.testing.assert_array_equal(values, expected["data"])
    factor = {"pm": 1e-6, "nm": 1e-3, "µm": 1, "um": 1}.get(expected["pixelUnit"][-1], 0)
    assert metadata.spacing.get("X", 0) == pytest.approx(factor * expected["pixelSize"][-1])
    cut_off_fails(path, tmp_path)


def test_each_ome_series_has_its_own_size_in_its_own_unit(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for size, unit in (0.65, "µm"), (1200, "Å"):
            sizes = {
                f"PhysicalSize{a}{k}": v for a in "XY" for k, v in (("", size), ("Unit", unit))
            }
            file.write(STACK[0, 0], metadata={"axes": "YX", **sizes})
    assert [opened(tmp_path / "a.ome.tif", n)[2].spacing["X"] for n in "01"] == pytest.approx(
        [0.65, 0.12]
    )


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_series_of_an_ome_set_is_read_from_its_own_file(tmp_path, compression):
    ids = [f"urn:uuid:00000000-0000-4000-8000-00000000000{i}" for i in (0, 1)]
    sizes = 'SizeX="18" SizeY="16" SizeC="1" SizeZ="1" SizeT="1"'
    images = "".join(
        f'<Image ID="Image:{i}"><Pixels DimensionOrder="XYCZT" Type="uint16" {sizes}>'
        f'<TiffData IFD="0" PlaneCount="1"><UUID FileName="{i}.ome.tif">{own}</UUID></TiffData>'
        "</Pixels></Image>"
        for i, own in enumerate(ids)
    )
    for i, own in enumerate(ids):
        schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
        xml = f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="{own}">{images}</OME>'
        tifffile.imwrite(
            tmp_path / f"{i}.ome.tif",
            STACK[i, 0],
            metadata=None,
            description=xml,
            compression=compression,
        )
    np.testing.assert_array_equal(opened(tmp_path / "0.ome.tif", "1")[0], STACK[1, 0])


def test_imagej_keeps_its_unit_step_and_its_channel_names(tmp_path):
    tags = {"axes": "ZCYX", "unit": "um", "Labels": list(NAMES) * 5}
    tifffile.imwrite(
        tmp_path / "a.tif", STACK.swapaxes(0, 1), imagej=True, resolution=(10, 10), metadata=tags
    )
    pwp.restore(tmp_path / "a.tif", mu=1).save(tmp_path / "b.tif")
    metadata = opened(tmp_path / "b.tif")[2]
    assert (metadata.spacing, metadata.channels) == (
        pytest.approx({"Z": 1, "Y": 0.1, "X": 0.1}),
        NAMES,
    )


def test_planar_rgb_stays_so(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, :3], photometric="rgb", planarconfig="separate")
    (result := pwp.restore(tmp_path / "a.tif", mu=1)).save(tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (file.pages[0].photometric, file.pages[0].planarconfig) == (2, 2)
        np.testing.assert_array_equal(file.asarray(), result.image)


def test_a_matlab_stack_has_its_frames_last(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"frames": np.moveaxis(STACK[0], 0, -1)})
    found = pwp.restore(tmp_path / "a.mat", mu=1).image
    np.testing.assert_allclose(found[..., 2], pwp.restore(STACK[0, 2], mu=1).image, rtol=1e-5)


@pytest.mark.parametrize(("name", "side"), [(None, 1), ("bin=4", 4)])
def test_an_event_list_is_binned_with_its_sky_coordinates(tmp_path, name, side):
    places = np.r_[4000 + 60 * np.random.default_rng(0).random((300, 2)), [[4020.2, 4041.1]] * 99]
    columns = [
        fits.Column(
            axis,
            "E",
            array=values,
            coord_type=kind,
            coord_ref_point=4096.5,
            coord_ref_value=middle,
            coord_inc=step,
        )
        for axis, values, kind, middle, step in zip(
            "xy", places.T, ("RA---TAN", "DEC--TAN"), (83.6, 22.0), (-1e-4, 1e-4), strict=True
        )
    ]
    table = fits.BinTableHDU.from_columns(columns, name="EVENTS")
    fits.HDUList([fits.PrimaryHDU(), table]).writeto(tmp_path / "a.evt")
    image, _, metadata = opened(tmp_path / "a.evt", name)
    row, column = np.unravel_index(image.argmax(), image.shape)
    found = WCS(fits.Header.fromstring(metadata.fits_header)).all_pix2world(column, row, 0)
    expected = WCS(table.header, keysel=["pixel"]).all_pix2world(4020.2, 4041.1, 1)
    assert image.sum() == 399
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.55e-4 * side)
