"""A result lies where and when its input lay. Each format is read by its own library."""

import contextlib
import dataclasses
import itertools
import json
import struct
from pathlib import Path
from xml.etree import ElementTree

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import scipy
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS

import torchpwp as pwp
from torchpwp.io.arrays import open_array, write_array
from torchpwp.io.formats.tiff_metadata import _lsm_optics
from torchpwp.io.placement import Placement
from torchpwp.io.source import Metadata, Result

VALUES = np.random.default_rng(0).poisson(50, (2, 3, 8, 10)).astype("f4")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copy(old, new):
    with contextlib.ExitStack() as files:
        source = open_array(Path(old), None, files)
        result = Result(source.shape, source.axes, iter([source.whole()]), source.metadata)
        write_array(Path(new), Path(new), result)
    return source


# Each returns the first voxel's x, y, z and their steps in µm, and the start and interval in s.
def of_nifti(name):
    header = nibabel.load(name).header
    assert header.get_xyzt_units()[0] == "mm"
    np.testing.assert_allclose(header.get_qform(), header.get_sform(), rtol=1e-5, atol=1e-9)
    affine = 1000 * header.get_best_affine()
    return *affine[:3, 3], *affine.diagonal()[:3], header["toffset"], header["pixdim"][4]


def of_mrc(name):
    with mrcfile.open(name) as file:
        return *np.divide([*file.header.origin.item(), *file.voxel_size.item()], 1e4), None, None


def of_zarr(name):
    level = zarr.open(name).attrs["multiscales"][0]["datasets"][0]
    scale, shift = (step[step["type"]] for step in level["coordinateTransformations"])
    return *shift[:0:-1], *scale[:0:-1], shift[0], scale[0]


def of_imagej(name):
    with tifffile.TiffFile(name) as file:
        tags = file.imagej_metadata
        steps = [*np.reciprocal(file.pages[0].resolution), tags["spacing"]]
    origin = [-tags[f"{axis}origin"] * step for axis, step in zip("xyz", steps, strict=True)]
    return *origin, *steps, None, tags.get("finterval")


def of_ome(name):
    pixels = ElementTree.fromstring(tifffile.tiffcomment(name)).find(".//{*}Pixels")
    plane = pixels.find("{*}Plane")
    found = [plane.get(f"Position{a}") for a in "XYZ"]
    found += [pixels.get(f"PhysicalSize{a}") for a in "XYZ"]
    return [
        float(text or "nan") for text in (*found, plane.get("DeltaT"), pixels.get("TimeIncrement"))
    ]


def of_fits(name):
    first, second = WCS(fits.getheader(name)).wcs_pix2world([[0] * 4, [1] * 4], 0)
    return *first[:3], *(second - first)[:3], first[3], second[3] - first[3]


def of_hdf5(name):
    with h5py.File(name) as file:
        stored = json.loads(file["image"].attrs["placement"])
    affine = np.array(stored["affine"])
    return *affine[:3, 3], *affine.diagonal()[:3], stored["start"], stored["interval"]


# The reference reader, and how many of its values the format holds, with time's start last.
FORMATS = {
    "a.nii": (of_nifti, 8),
    "a.nii.gz": (of_nifti, 8),
    "a.mrc": (of_mrc, 6),
    "a.zarr": (of_zarr, 8),
    "a.ome.tif": (of_ome, 8),
    "a.tif": (of_imagej, 7),
    "a.fits": (of_fits, 8),
    "a.h5": (of_hdf5, 8),
}


@pytest.mark.parametrize(("seed", "first"), list(enumerate(FORMATS)))
def test_place_and_time_pass_between_all_formats_that_hold_them(seed, first):
    rng = np.random.default_rng(seed)
    origin, steps, times = rng.uniform(-90, 90, 3), rng.uniform(0.1, 5, 3), rng.uniform(1, 9, 2)
    spacing = dict(zip("XYZ", steps.tolist(), strict=True))
    placement = Placement().at(dict(zip("XYZ", origin, strict=True)), spacing)
    metadata = Metadata(spacing, "um", placement=placement.timed(times[1], times[0], 1))
    write_array(Path(first), Path(first), Result(VALUES.shape, "TZYX", iter([VALUES]), metadata))
    for second, (reference, holds) in FORMATS.items():
        with contextlib.ExitStack() as files:
            source = open_array(Path(first), None, files)
            np.testing.assert_array_equal(source.whole(), VALUES)
            read = source.metadata
        if read.unit == "mm":  # The references below expect µm.
            affine = (np.array(read.placement.affine) * [[1000], [1000], [1000], [1]]).tolist()
            moved = dataclasses.replace(read.placement, affine=affine)
            read = Metadata({a: 1000 * s for a, s in read.spacing.items()}, "um", placement=moved)
        path, read = Path(f"to-{second}"), dataclasses.replace(read, ome=False)
        write_array(path, path, Result(VALUES.shape, "TZYX", iter([VALUES]), read))
        kept = [0, 1, 2, 3, 4, 5, 7, 6][: min(holds, FORMATS[first][1])]
        found, right = reference(path), [*origin, *steps, *times]
        assert [found[i] for i in kept] == pytest.approx([right[i] for i in kept], rel=1e-4), second


def oblique(seed):
    rng, affine = np.random.default_rng(seed), np.eye(4)
    turn = scipy.spatial.transform.Rotation.from_rotvec(rng.normal(size=3)).as_matrix()
    affine[:3] = np.c_[turn * [2, -1.5, 3], rng.uniform(-90, 90, 3)]
    return affine


@pytest.mark.parametrize("codes", [(1, 4), (2, 0), (0, 3), (0, 0)])
def test_a_nifti_keeps_both_affines_their_codes_and_its_units(codes):
    image = nibabel.Nifti1Image(VALUES.T, None)
    image.set_qform(oblique(0), codes[0])
    image.set_sform(oblique(1), codes[1])
    image.header.set_xyzt_units("micron", "msec")
    image.header["pixdim"][4], image.header["toffset"] = 800, 40
    nibabel.save(image, "in.nii")
    source = copy("in.nii", "between.h5")
    copy("between.h5", "out.nii.gz")
    assert nibabel.load("out.nii.gz").header == nibabel.load("in.nii").header
    assert (source.metadata.placement.interval, source.metadata.placement.start) == (0.8, 0.04)


@pytest.mark.parametrize("zoom", [1, 2])
def test_a_restored_nifti_fills_the_same_space_on_any_grid(zoom):
    image = nibabel.Nifti1Image(VALUES[0].T, None)
    image.set_sform(oblique(2), "mni")
    nibabel.save(image, "in.nii")
    operator = pwp.Bin(zoom) if zoom > 1 else None
    pwp.restore("in.nii", operator=operator, mu=1, max_iterations=1).save("out.nii")
    found = nibabel.load("out.nii")
    assert found.header["sform_code"] == 4
    for corner in itertools.product((0, 1), repeat=3):
        places = [i.affine @ [*(np.multiply(corner, i.shape) - 0.5), 1] for i in (image, found)]
        np.testing.assert_allclose(*places, atol=1e-4)


@pytest.mark.parametrize("name", ["out.mrc", "out.zarr", "out.tif", "out.ome.tif"])
def test_a_format_that_cannot_turn_an_image_claims_no_origin(name):
    image = nibabel.Nifti1Image(VALUES[0].T, oblique(3))
    image.header.set_xyzt_units("mm")
    nibabel.save(image, "in.nii")
    copy("in.nii", name)
    affine = copy(name, "again.npy").metadata.placement.affine
    assert affine is None or not np.array(affine)[:3, 3].any()


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize(("axes", "shape"), [("ZCYX", (10, 8, 2, 3)), ("TCYX", (10, 8, 1, 2, 3))])
def test_niftis_third_axis_is_space_and_its_fourth_time(name, axes, shape):
    metadata = Metadata(placement=Placement(interval=2.5))
    write_array(Path(name), Path(name), Result(VALUES.shape, axes, iter(VALUES), metadata))
    found = nibabel.load(name)
    assert found.shape == shape
    np.testing.assert_array_equal(found.get_fdata().squeeze(), VALUES.transpose(3, 2, 0, 1))
    assert found.header["pixdim"][4] == (2.5 if "T" in axes else 1)


def test_an_mrc_keeps_its_start_indices_and_its_order_of_axes():
    with mrcfile.new("in.mrc", VALUES[0]) as file:
        file.voxel_size, file.nstart = (1.0, 2.0, 3.0), (5, -6, 7)
        file.header.mapc, file.header.mapr, file.header.maps = 3, 1, 2
    metadata = copy("in.mrc", "out.mrc").metadata
    # The columns run along z, the rows along x and the sections along y.
    place = 1e4 * np.array(metadata.placement.affine)[:3] @ [1, 0, 0, 1]
    assert place == pytest.approx([-6 * 1, 7 * 2, (5 + 1) * 3])
    assert metadata.spacing == pytest.approx({"X": 3e-4, "Y": 1e-4, "Z": 2e-4})
    assert Path("out.mrc").read_bytes()[:76] == Path("in.mrc").read_bytes()[:76]
    assert mrcfile.validate("out.mrc")


@pytest.mark.parametrize(("flags", "sign"), [(0, -1), (4, 1)])
def test_an_old_imod_origin_has_the_other_sign(flags, sign):
    with mrcfile.new("in.mrc", VALUES[0]) as file:
        file.voxel_size, file.header.origin, file.header.nversion = 2.0, (10, 20, -30), 0
    with open("in.mrc", "r+b") as file:
        file.seek(152)
        file.write(b"IMOD" + struct.pack("<i", flags))
    copy("in.mrc", "out.mrc")
    assert of_mrc("out.mrc")[:3] == pytest.approx(sign * np.array([10, 20, -30]) / 1e4)


def store(pyramid, version, **others):
    group = zarr.open_group("in.zarr", mode="w")
    group.create_array("0", data=VALUES * [[[1]], [[100]], [[1]]])
    group.attrs["ome"] = {"version": version, "multiscales": [pyramid], **others}


AXES = [{"name": "t", "type": "time", "unit": "minute"}, {"name": "c", "type": "channel"}]
AXES += [{"name": axis, "type": "space", "unit": "nanometer"} for axis in "yx"]
STEPS = [
    {"type": "scale", "scale": [2, 1, -50, 40]},
    {"type": "translation", "translation": [1, 0, 700, -300]},
]


@pytest.mark.parametrize("version", ["0.5", "0.6"])
def test_an_ome_zarr_keeps_its_transforms_and_shows_its_channels(version):
    if version == "0.5":  # The pyramid's own step comes after the level's.
        level = {"path": "0", "coordinateTransformations": STEPS}
        after = [{"type": "scale", "scale": [1, 1, 2, 1]}]
        pyramid, down = {"axes": AXES, "coordinateTransformations": after}, 2
    else:
        step = {"type": "sequence", "transformations": STEPS, "output": {"name": "own"}}
        level = {"path": "0", "coordinateTransformations": [step]}
        systems = [{"name": "other", "axes": AXES[::-1]}, {"name": "own", "axes": AXES}]
        pyramid, down = {"coordinateSystems": systems}, 1
    labels = [{"label": label} for label in (0, 1.5, None)]
    store(pyramid | {"datasets": [level]}, version, omero={"channels": labels})
    source = copy("in.zarr", "out.zarr")
    assert (source.axes, source.metadata.placement.interval) == ("TCYX", 120)
    written = zarr.open("out.zarr").attrs
    assert written["multiscales"][0]["axes"] == AXES
    scale, shift = written["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    assert scale["scale"] == [2, 1, -50 * down, 40]
    assert shift["translation"] == [1, 0, 700 * down, -300]
    channels = written["omero"]["channels"]
    assert [channel["label"] for channel in channels] == ["0", "1.5", ""]
    window = channels[1]["window"]
    assert (window["start"], window["end"]) == (100 * VALUES[:, 1].min(), 100 * VALUES[:, 1].max())


def test_an_ome_zarr_whose_axes_are_not_found_is_refused():
    store({"datasets": [{"path": "0"}]}, "0.9")
    with pytest.raises(ValueError, match=r"OME-Zarr 0\.9"):
        copy("in.zarr", "out.zarr")


def test_an_ome_tiff_keeps_each_planes_uneven_time_and_its_date():
    planes = {"DeltaT": [0, 1, 2, 70, 71, 73], "DeltaTUnit": ["ms"] * 6}
    planes |= {"PositionZ": [9, 7, 5] * 2, "PositionZUnit": ["µm"] * 6}
    tags = {"axes": "TZYX", "Plane": planes, "AcquisitionDate": "2020-01-02T03:04:05"}
    tifffile.imwrite("in.ome.tif", VALUES, metadata=tags | {"PhysicalSizeZ": 2})
    placement = copy("in.ome.tif", "out.ome.tif").metadata.placement
    assert (placement.interval, placement.affine[2]) == (0.07, [0, 0, -2, 9])
    old, new = (ElementTree.fromstring(tifffile.tiffcomment(f"{n}.ome.tif")) for n in ("in", "out"))
    assert [p.attrib for p in new.iterfind(".//{*}Plane")] == [
        p.attrib for p in old.iterfind(".//{*}Plane")
    ]
    assert new.findtext(".//{*}AcquisitionDate") == tags["AcquisitionDate"]


def test_an_imagej_movie_keeps_its_interval_without_a_pixel_size():
    tags = {"axes": "TYX", "finterval": 2.5, "tunit": "min"}
    tifffile.imwrite("in.tif", VALUES[0], imagej=True, metadata=tags)
    copy("in.tif", "out.tif")
    copy("in.tif", "out.nii")
    with tifffile.TiffFile("out.tif") as file:
        assert [file.imagej_metadata[key] for key in ("finterval", "tunit")] == [2.5, "min"]
    assert nibabel.load("out.nii").header.get_zooms()[3] == 150


@pytest.mark.parametrize(
    ("splitter", "radius"),
    [
        ("HFT 488", 50 * 0.5 / 3.33),
        ("MBS 405/488/555/639", 50 * 0.564 / 1.53),
        ("MBS 488/561", 50 * 0.564 / 1.9048),
    ],
)
def test_an_lsms_pinhole_has_its_models_shape_and_magnification(splitter, radius):
    track = {
        "DetectionChannels": [{"PinholeDiameter": 50}],
        "BeamSplitters": [{"Filter": splitter}],
    }
    optics = _lsm_optics({"ScanInformation": {"Objective": "63x/1.40 Oil", "Tracks": [track]}})
    assert optics.pinhole_sizes[0] / 2 / optics.magnification == pytest.approx(radius / 63)
