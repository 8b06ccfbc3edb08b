"""What a format's makers mean by their fields, and what a header alone can refuse."""

import contextlib
import dataclasses
import os
import re
import resource
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from astropy.wcs import WCS

import torchpwp as pwp
from tests import problems
from torchpwp._app.cli.main import main
from torchpwp.io.angles import read_angle_list
from torchpwp.io.arrays import open_array, write_array
from torchpwp.io.source import Metadata, Result

FRAME = np.random.default_rng(0).poisson(150, (16, 20)).astype("u2")
QUICK = {"mu": 1, "max_iterations": 2}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, name=None):
    with contextlib.ExitStack() as files:
        source = open_array(Path(path), name, files)
        return source.whole(), source


def test_imagejs_calibration_and_units():
    tags = {"cf": 0, "c0": -32768.0, "c1": 1.0, "axes": "ZYX", "unit": "\\u03BCm"}
    tags |= {"zunit": "nm", "spacing": 300, "yunit": "mm"}
    stored = np.stack([FRAME + np.uint16(32600)] * 2)
    tifffile.imwrite("a.tif", stored, imagej=True, resolution=(10, 5000), metadata=tags)
    values, source = read("a.tif")
    assert values.dtype == np.int16
    np.testing.assert_array_equal(values[0], FRAME.astype(int) - 168)
    assert source.metadata.spacing == pytest.approx({"Z": 0.3, "Y": 0.2, "X": 0.1})
    tifffile.imwrite("b.tif", FRAME, imagej=True, metadata={"cf": 4, "c0": 1.0, "c1": 0.1})
    assert "calibration" in pwp.restore("b.tif", **QUICK).warnings[0]


@pytest.mark.parametrize(("flags", "dtype"), [(0, "u1"), (1, "i1")])
def test_imod_says_whether_its_bytes_are_signed(flags, dtype):
    mrcfile.write("a.mrc", FRAME.astype("i1"))
    with open("a.mrc", "r+b") as file:
        file.seek(152)
        file.write(b"IMOD" + struct.pack("<i", flags))
    np.testing.assert_array_equal(read("a.mrc")[0], FRAME.astype(dtype))


def test_fits_scales_and_blanks():
    unit = fits.PrimaryHDU(FRAME.astype("i2"))
    unit.header.update(BSCALE=0.5, BZERO=1000, BLANK=int(FRAME[0, 0]))
    unit.writeto("a.fits")
    values, source = read("a.fits")
    np.testing.assert_array_equal(values, np.where(FRAME[0, 0] == FRAME, np.nan, FRAME / 2 + 1000))
    assert source.dtype.kind == "f"


@pytest.mark.parametrize(
    "turn", [{"TCROT2": 30.0}, {"TP1_1": 0.6, "TP1_2": -0.8, "TP2_1": 0.8, "TP2_2": 0.6}]
)
def test_an_event_list_keeps_its_rotation(turn):
    table = fits.BinTableHDU.from_columns([fits.Column(a, "E", array=[100, 131]) for a in "XY"])
    for n, kind in enumerate(("RA---TAN", "DEC--TAN"), 1):
        table.header.update(
            {f"TCTYP{n}": kind, f"TCRPX{n}": 90.0, f"TCRVL{n}": 9.0, f"TCDLT{n}": 1e-4}
        )
    table.header.update(turn)
    table.writeto("a.fits")
    right = WCS(fits.getheader("a.fits", 1), keysel=["pixel"]).pixel_to_world(129.5, 129.5)
    ours = WCS(fits.Header.fromstring(read("a.fits", "bin=2")[1].metadata.fits_header))
    assert ours.pixel_to_world(15, 15).separation(right).deg < 1e-6


def test_a_mosaics_gaps_and_missing_planes_are_nan():
    with pytest.importorskip("pylibCZIrw.czi").create_czi("a.czi") as file:
        for left, channel in (0, 1), (24, 1), (0, 2):
            file.write(FRAME[..., None], location=(left, 0), plane={"C": channel})
    expected = np.full((2, 16, 44), np.nan)
    expected[:, :, :20], expected[0, :, 24:] = FRAME, FRAME
    np.testing.assert_array_equal(read("a.czi")[0], expected)


def test_a_detectors_compressed_files_are_read_in_a_new_process():
    plugin = pytest.importorskip("hdf5plugin")
    with h5py.File("master.h5", "w") as master:
        master["entry/pixel_mask"] = FRAME
        for n in 1, 2:
            with h5py.File(f"{n}.h5", "w") as file:
                file.create_dataset("data", data=[FRAME + n] * n, **plugin.Bitshuffle())
            master[f"entry/data/data_{n:06}"] = h5py.ExternalLink(f"{n}.h5", "data")
    code = """if True:
        import contextlib, pathlib
        from torchpwp.io.arrays import open_array
        print(open_array(pathlib.Path("master.h5"), None, contextlib.ExitStack()).whole()[:, 0, 0])
    """
    assert run(code) == str(FRAME[0, 0] + np.array([1, 2, 2]))


def test_a_virtual_dataset_moves_with_its_sources(tmp_path):
    (old := tmp_path / "old").mkdir()
    with h5py.File(old / "part.h5", "w") as file:
        file["data"] = FRAME
    layout = h5py.VirtualLayout(FRAME.shape, FRAME.dtype)
    layout[:] = h5py.VirtualSource(str(old / "part.h5"), "data", FRAME.shape)
    with h5py.File(old / "whole.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    old.rename("new")
    np.testing.assert_array_equal(read("new/whole.h5")[0], FRAME)


def test_a_matlab_structs_fields_have_names():
    scipy.io.savemat("a.mat", {"scan": {"a": FRAME, "more": {"b": 2.0 * FRAME, "text": "x"}}})
    np.testing.assert_array_equal(read("a.mat", "scan.more.b")[0], 2 * FRAME)
    with pytest.raises(ValueError, match="scan/more/b"):
        read("a.mat")


@pytest.mark.parametrize(
    "text",
    [
        "index,angle\n0,0\n1,22.5\n",
        'Angle index;"Angle (deg)";Zeit\n0;0;7\n1;22,5;8\n',
        "# n theta\n0 0\n1 22.5\n",
        "Projections\tExposure\n2\t500\nProjection\tAngle(deg)\tTime(s)\n1\t0\t3\n2\t22.5\t4\n",
        "file  tilt [rad]\na.tif 0\nb.tif 0.392699082\n",
        "# angles of the scan\n0\n22.5\n",
    ],
)
def test_angles_in_a_table(tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text)
    assert read_angle_list(path) == pytest.approx([0, 22.5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("tilt,angle\n0,1\n", "several"),
        ("n,angle\n0,1\n1,x\n", "line 3"),
        ("a,b\n0,1\n1,2\n", "header"),
    ],
)
def test_an_unclear_table_is_refused(tmp_path, text, cause):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_angle_list(path)


@pytest.mark.filterwarnings("ignore:File may have been truncated")
@pytest.mark.parametrize("name", ["a.npy", "a.fits", "a.mrc", "a.nii", "a.tif", "a.h5"])
def test_a_header_that_claims_too_much_is_refused(tmp_path, name):
    values = np.stack([FRAME] * 20)
    writers = {"npy": np.save, "fits": fits.writeto, "mrc": mrcfile.write, "tif": tifffile.imwrite}
    if name == "a.h5":
        with h5py.File(name, "w") as file:
            file.create_dataset("data", (10**9, 16, 16), "u2", chunks=(1, 16, 16))
    else:
        write = writers.get(
            name[2:], lambda n, v: nibabel.save(nibabel.Nifti1Image(v, np.eye(4)), n)
        )
        write(name, values)
        os.truncate(name, os.path.getsize(name) // 2)
    with contextlib.ExitStack() as files, pytest.raises(ValueError, match=name):
        open_array(tmp_path / name, None, files)


@pytest.mark.parametrize("output", ["out.zarr", "out.mrc"])
def test_a_result_that_its_format_cannot_hold_is_refused_unsolved(capsys, monkeypatch, output):
    monkeypatch.setattr("torchpwp.reconstruction.steps.run", None)
    np.save("a.npy", np.broadcast_to(FRAME, (2, 2, 2, 2, 16, 20)))
    with pytest.raises(SystemExit):
        main(["restore", "a.npy", "-o", output, "--mu", "1"])
    assert re.search(f"cannot write {output}|needs zarr", capsys.readouterr().err)


def test_a_store_that_cannot_be_written_leaves_nothing():
    pytest.importorskip("zarr")
    result = pwp.restore(np.random.default_rng(0).poisson(9e3, (512, 512, 3)), **QUICK)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    result._output = dataclasses.replace(
        result._output, shown=pwp.restore(FRAME, **QUICK)._output.shown
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            result.save("out.zarr")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert os.listdir() == []


def test_an_xzy_scan_is_written_with_its_planes_last(tmp_path):
    values, sizes = np.random.rand(5, 6, 7).astype("f4"), {"Y": 0.5, "Z": 0.2, "X": 0.1}
    path = tmp_path / "a.ome.tif"
    write_array(path, path, Result(values.shape, "YZX", iter([values]), Metadata(sizes, "um")))
    found, source = read(path)
    np.testing.assert_array_equal(found, values.swapaxes(0, 1))
    assert (source.axes, source.metadata.spacing) == ("ZYX", sizes)


def test_a_dm_axis_of_one_takes_its_scale_with_it(monkeypatch):
    library = pytest.importorskip("ncempy.io.dm")
    known = {"numObjects": 1, "dataShape": [3], "xSize": [20], "ySize": [1], "zSize": [16]}
    known |= {"scale": [2, 5, 50], "scaleUnit": ["nm"] * 3, "getMemmap": lambda _, __: FRAME}
    monkeypatch.setattr(
        library, "fileDM", lambda *_, **__: contextlib.nullcontext(type("File", (), known)())
    )
    assert read("a.dm3")[1].metadata.spacing == pytest.approx({"X": 0.002, "Y": 0.05})


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_folder_whose_name_is_latin_1():
    os.mkdir(folder := os.fsdecode(b"caf\xe9"))
    np.save(f"{folder}/{folder}.npy", FRAME)
    main(["restore", f"{folder}/{folder}.npy", "-o", f"{folder}/out.tif", "--mu", "1"])
    assert tifffile.imread(f"{folder}/out.tif").shape == FRAME.shape


def run(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.slow
def test_a_call_leaves_its_host_as_it_was_and_outlives_a_full_cache(tmp_path):
    code = """if True:
        import resource, torch, torchpwp as pwp
        from torchpwp._backend import devices, heap
        from torchpwp._backend.kernels.dispatch import can_compile
        x, layer = torch.ones(8, 8), pwp.Radon(pwp.ParallelBeam((8, 8), [0.0], 8))
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        assert can_compile(x) and layer(x).sum() == 64
        with devices.ieee_convolutions():
            pass
        if hasattr(cudnn := torch.backends.cudnn, "conv"):
            assert cudnn.allow_tf32
            torch.backends.fp32_precision = "ieee"
            assert cudnn.conv.fp32_precision == "ieee"
        heap.ctypes = None
        with heap.without_holes():
            print("untouched")
    """
    assert run(code, NUMBA_CACHE_DIR=str(tmp_path)) == "untouched"


def test_real_zeiss_files():
    optics = read(problems.data_file("vendors/test.lsm"))[1].metadata.optics
    assert (optics.aperture, optics.excitation) == (1.3, (561,))
    pytest.importorskip("pylibCZIrw")
    assert read(problems.data_file("vendors/mosaic_test.czi"))[0].shape == (624, 1756)
