"""Random arrays, axes, units and names, written by each format's own library and read by ours."""

import contextlib
import shutil
import tempfile
from pathlib import Path

import h5py
import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpwp.io.arrays import open_array, write_array
from torchpwp.io.source import Metadata, Result
from torchpwp.io.units import microns

UNITS = {"nm": 1e-3, "um": 1.0, "µm": 1.0, "mm": 1e3}
LONG_NAMES = {"nm": "nanometer", "mm": "millimeter"}


# Each takes the values, their axes, the sizes in `unit` and the channels' names.
def imagej(path, values, axes, sizes, unit, names):
    tags = {"axes": axes, "unit": unit.replace("µ", "\\u00B5"), "spacing": sizes.get("Z", 0)}
    tags["Labels"] = names * (values[..., 0, 0].size // len(names))
    tifffile.imwrite(
        path, values, imagej=True, resolution=(1 / sizes["X"], 1 / sizes["Y"]), metadata=tags
    )


def ome(path, values, axes, sizes, unit, names):
    tags = {f"PhysicalSize{axis}": size for axis, size in sizes.items()}
    tags |= {f"{key}Unit": unit.replace("u", "µ") for key in tags}
    tags |= {"axes": axes, "Channel": {"Name": names}}
    tifffile.imwrite(path, values, metadata=tags, photometric="minisblack", compression="zlib")


def fits_file(path, values, axes, sizes, unit, names):
    header = fits.Header()
    for n, axis in enumerate("XY", 1):
        header.update({f"CDELT{n}": 2.0, f"CUNIT{n}": unit.replace("µ", "u")})
        header.update(
            {
                f"PC1_{n}": sizes[axis] * (0.3, -0.4)[n - 1],
                f"PC2_{n}": sizes[axis] * (0.4, 0.3)[n - 1],
            }
        )
    fits.writeto(path, values, header)


def hdf5(path, values, axes, sizes, unit, names):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("a/b", data=values, compression="gzip")
        dataset.attrs["element_size_um"] = [size * UNITS[unit] for size in sizes.values()]


def mrc(path, values, axes, sizes, unit, names):
    mrcfile.write(
        path, values, voxel_size=tuple(1e4 * UNITS[unit] * sizes.get(a, 0) for a in "XYZ")
    )


def nifti(path, values, axes, sizes, unit, names):
    image = nibabel.Nifti1Image(
        values.T, np.diag([*(UNITS[unit] * sizes.get(a, 1) for a in "XYZ"), 1])
    )
    image.header.set_xyzt_units("micron")
    nibabel.save(image, path)


def zarr_store(path, values, axes, sizes, unit, names):
    group = pytest.importorskip("zarr").open_group(path, mode="w")
    group.create_array("0", data=values)
    space = {"type": "space", "unit": LONG_NAMES.get(unit, "micrometer")}
    kinds = {"T": {"type": "time"}, "C": {"type": "channel"}}
    level = {"path": "0", "coordinateTransformations": [{"scale": [sizes.get(a, 1) for a in axes]}]}
    described = [{"name": f"axis {n}"} | kinds.get(axis, space) for n, axis in enumerate(axes)]
    group.attrs["ome"] = {
        "multiscales": [{"axes": described, "datasets": [level]}],
        "omero": {"channels": [{"label": name} for name in names]},
    }


def czi(path, values, axes, sizes, unit, names):
    with pytest.importorskip("pylibCZIrw.czi").create_czi(str(path)) as file:
        for place in np.ndindex(values.shape[:-2]):
            plane = {axis: n + 2 * (axis != "C") for axis, n in zip(axes, place, strict=False)}
            file.write(values[place][..., None], location=(-3, 5), plane=plane)
        scales = {f"scale_{a.lower()}": 1e-6 * UNITS[unit] * size for a, size in sizes.items()}
        file.write_metadata(channel_names=dict(enumerate(names)), **scales)


ANY, INTEGERS = ["YX", "ZYX", "CYX", "TCZYX"], "u1 u2 i2 i4 u4 f4"
# The writer, its axes and types, and what it keeps: the axes, the sizes and the channels' names.
FORMATS = {
    "a.tif": (imagej, ["YX", "ZYX", "TZCYX"], "u1 u2 f4", "asn"),
    "a.ome.tif": (ome, ANY, INTEGERS, "asn"),
    "a.fits": (fits_file, ["YX", "CYX"], f"i1 {INTEGERS}", "s"),
    "a.fits.gz": (fits_file, ["YX"], INTEGERS, "s"),
    "a.h5": (hdf5, ANY, INTEGERS, "s"),
    "a.mrc": (mrc, ["YX", "ZYX"], "i1 u2 i2 f4", "as"),
    "a.nii.gz": (nifti, ["YX", "ZYX", "TZYX"], INTEGERS, "as"),
    "a.zarr": (zarr_store, ANY, INTEGERS, "asn"),
    "a.czi": (czi, ANY, "u1 u2 f4", "asn"),
    "a.npy": (lambda path, values, *_: np.save(path, np.asfortranarray(values)), ANY, INTEGERS, ""),
    "a.npz": (lambda path, values, *_: np.savez_compressed(path, values), ANY, INTEGERS, ""),
    "a.mat": (
        lambda path, values, *_: scipy.io.savemat(path, {"s": {"x": values}}),
        ANY,
        INTEGERS,
        "",
    ),
    "a.png": (
        lambda path, values, *_: path.write_bytes(imagecodecs.png_encode(values)),
        ["YX"],
        "u1 u2",
        "",
    ),
}


def drawn(seed, axes, dtype):
    rng = np.random.default_rng(seed)
    shape = [int(rng.integers(*((5, 9) if axis in "YX" else (2, 4)))) for axis in axes]
    limits = np.iinfo(dtype if dtype != "f4" else "i4")
    values = rng.integers(limits.min, limits.max, shape, endpoint=True).astype(dtype)
    sizes = {axis: round(rng.uniform(0.05, 9), 3) for axis in axes if axis in "ZYX"}
    return values, sizes, shape[axes.index("C")] if "C" in axes else 1


def check(path, values, axes, sizes, names, kept):
    with contextlib.ExitStack() as files:
        source = open_array(path, None, files)
        np.testing.assert_array_equal(found := source.whole(), values)
        assert np.can_cast(found.dtype, source.dtype)
        np.testing.assert_array_equal(
            source.read((1, *[slice(None)] * (values.ndim - 1))), values[1]
        )
    metadata = source.metadata
    assert "a" not in kept or source.axes == axes
    for axis, size in sizes.items() if "s" in kept else ():
        assert metadata.spacing[axis] * microns(metadata.unit) == pytest.approx(size, rel=1e-4)
    assert "n" not in kept or "C" not in axes or list(metadata.channels) == names


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=8)
@given(data=st.data(), seed=st.integers(0, 999), unit=st.sampled_from(list(UNITS)))
def test_what_its_library_wrote_is_read(name, data, seed, unit):
    write, orders, types, kept = FORMATS[name]
    axes, dtype = (data.draw(st.sampled_from(choices)) for choices in (orders, types.split()))
    values, sizes, channels = drawn(seed, axes, dtype)
    names = [data.draw(st.text("aé光 <&", max_size=4)) + f"x{n}" for n in range(channels)]
    names = [name.strip() for name in names]
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, name), values, axes, sizes, unit, names)
        check(path, values, axes, {a: size * UNITS[unit] for a, size in sizes.items()}, names, kept)
        if path.is_file():
            shutil.copy(path, path.with_name(f"b{name}"))
            check(Path(folder), np.stack([values] * 2), "", {}, names, "")


@pytest.mark.parametrize(
    "name", ["a.tif", "a.ome.tif", "a.h5", "a.zarr", "a.fits", "a.mrc", "a.nii"]
)
@settings(max_examples=8)
@given(data=st.data(), seed=st.integers(0, 999), unit=st.sampled_from(["nm", "µm", "μm", "Å"]))
def test_what_we_wrote_is_read(name, data, seed, unit):
    if name == "a.zarr":
        pytest.importorskip("zarr")
    has_channels = name[-3:] in ("tif", ".h5", "arr")
    axes = data.draw(st.sampled_from(["YX", "ZYX", "CYX"][: 2 + has_channels]))
    values, sizes, channels = drawn(seed, axes, "f4")
    names = [f"{n}{data.draw(st.text('aé光<&', max_size=4))}" for n in range(channels)]
    metadata = Metadata(sizes, unit, channels=tuple(f"{name}\x01\0" for name in names))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        write_array(path, path, Result(values.shape, axes, iter([values]), metadata))
        sizes = {axis: size * microns(unit) for axis, size in sizes.items()}
        check(path, values, axes, sizes, names, "s" + "an" * has_channels)
