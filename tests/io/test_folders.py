"""Folders, and arrays beside the counts, are read as their owners meant."""

import random
from pathlib import Path

import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile

import torchpwp as pwp
from torchpwp._app.inputs.scan import with_the_scanners_settings
from torchpwp._app.options import CtOptions
from torchpwp.io.folders import frames_among, in_order

QUICK = {"mu": 1, "max_iterations": 2}
FRAMES = np.random.default_rng(0).poisson(50, (8, 12, 8)).astype("u2")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "names",
    [
        "view_2 view_10 view_0100",
        "z_-10um z_-1.5um z_-1.25um z_-0.5um z_0um z_0.25um z_0.5um z_1um z_1.05um",
        "z_-3 z_-2 z_-1",
        "-2 -1 0 1",
        "tilt-60 tilt-3 tilt+0 tilt+3 tilt+60",
        "z-1.5 z-1 z0 z1",
        "view-1 view-2 view-10",
        "2024-01-31 2024-02-01 2024-02-10",
        "run1.1 run1.2 run1.10 run2.1",
        "1.2.840.9 1.2.840.11 1.3.1.1",
        "v.1 v.2 v.10",
        "t1_z-1 t1_z0 t2_z-1 t2_z0",
        "a1 A2 b1",
    ],
)
def test_names_are_sorted_by_their_numbers(names):
    for folder in "", "scan-2.5/":
        paths = [Path(f"{folder}{name}.tif") for name in names.split()]
        assert in_order(random.Random(0).sample(paths, len(paths))) == paths


@pytest.mark.parametrize(
    ("frames", "others"),
    [
        ("f0.tif f1.tif", "f0.png f1.png"),
        ("f0.tif f1.tif", "overview.png f0_preview.tif"),
        ("f0.png f1.png f2.tif f3.tif f4.tif", ""),
        ("preview0.png preview1.png", ""),
    ],
)
def test_previews_are_no_frames(frames, others):
    paths = list(map(Path, f"{frames} {others}".split()))
    assert frames_among(paths) == paths[: len(frames.split())]


def test_what_is_left_out_is_named():
    for number, frame in enumerate(FRAMES[:2]):
        tifffile.imwrite(f"f{number}.tif", frame)
    Path("f0.png").write_bytes(imagecodecs.png_encode(FRAMES[0]))
    result = pwp.restore(".", **QUICK)
    np.testing.assert_array_equal(result.image, pwp.restore(FRAMES[:2], **QUICK).image)
    assert result.diagnostics[0].values == {"count": 1, "names": ["f0.png"]}


def test_a_last_axis_of_one_is_a_channel_in_every_format():
    result = pwp.restore(FRAMES[0, ..., None], **QUICK)
    np.testing.assert_array_equal(result.image[..., 0], pwp.restore(FRAMES[0], **QUICK).image)
    readers = {"a.tif": tifffile.imread, "b.mrc": mrcfile.read, "d.ome.tif": tifffile.imread}
    for name, read in (readers | {"c.nii": lambda name: nibabel.load(name).get_fdata().T}).items():
        result.save(name)
        np.testing.assert_array_equal(read(name).squeeze(), result.image[..., 0])


@pytest.mark.parametrize("name", ["background", "exposure", "mask"])
def test_a_list_that_fits_the_frames_and_the_columns_is_refused(name):
    with pytest.raises(ValueError, match=r"ambiguous.*\(8, 1, 1\).*\(1, 1, 8\)"):
        pwp.restore(FRAMES, **{name: np.ones(8)}, **QUICK)


def test_a_background_for_each_frame_or_each_column():
    levels = np.arange(8.0)
    by_frame = pwp.restore(FRAMES, background=levels[:, None, None], **QUICK).image
    np.testing.assert_allclose(by_frame[5], pwp.restore(FRAMES[5], background=5, **QUICK).image)
    by_column = pwp.restore(FRAMES, background=levels[None, None], **QUICK).image
    np.testing.assert_allclose(
        by_column[:2], pwp.restore(FRAMES[:2], background=levels, **QUICK).image
    )


def scanned(numbers, prefix):
    for number in numbers:
        tifffile.imwrite(f"{prefix}{number:04}.tif", FRAMES[0])
    return with_the_scanners_settings(CtOptions("."))


def degrees(options):
    return np.degrees(np.unwrap(options.geometry.angles))


def test_a_skyscan_log_may_count_one_file_more_but_no_view_may_be_missing():
    fields = {"Filename Prefix": "s", "Number of Files": 5, "Number of Rows": 12}
    fields |= {"Number of Columns": 8, "Image Pixel Size (um)": 20, "Rotation Step (deg)": 50}
    fields |= {"Object to Source (mm)": 20, "Camera to Source (mm)": 40}
    Path("s.log").write_text("[Acquisition]\n" + "".join(f"{k}={v}\n" for k, v in fields.items()))
    assert degrees(scanned(range(4), "s")) == pytest.approx([0, 50, 100, 150])
    Path("s0002.tif").unlink()
    with pytest.raises(ValueError, match="view 2 is missing"):
        scanned([4], "s")


def nikon(name, **others):
    fields = {"Name": name, "SrcToObject": 20, "SrcToDetector": 40, "Projections": 4}
    fields |= {"DetectorPixelsX": 8, "DetectorPixelsY": 12, "AngularStep": 40, "InitialAngle": 5}
    fields |= {"DetectorPixelSizeX": 0.2, "DetectorPixelSizeY": 0.2} | others
    Path(f"{name}.xtekct").write_text(
        "[XTekCT]\n" + "".join(f"{k}={v}\n" for k, v in fields.items())
    )


def test_nikons_recon_file_gives_the_axis():
    nikon("part")
    nikon("part_recon", CentreOfRotationTop=0.2, CentreOfRotationBottom=0.2)
    options = scanned(range(1, 5), "part_")
    assert options.scanner_file.name == "part_recon.xtekct"
    assert abs(options.geometry._axis_column - 3.5) == pytest.approx(1, abs=0.01)


HEADER = "Projections\tFrames\tExposure(ms)\n4\t1\t500\nProjection\tAngle(deg)\tTime(s)\n"


@pytest.mark.parametrize(
    ("name", "text", "turned"),
    [
        ("part_ctdata.txt", f"{HEADER}1\t5\t0\n2\t44,5\t1\n3\t86\t2\n4\t125\t3\n", [39.5, 81, 120]),
        (
            "part.ang",
            "Proj\tAngle(deg)\n1:\t040.0\n2:\t000.5\n3:\t-041.0\n4:\t-080",
            [39.5, 81, 120],
        ),
        ("part.ang", "Angles\n1: 0\n2: 39.5\n3: 81\n4: 120\n", [39.5, 81, 120]),
        ("part.ang", "Another scan's\n1: 0\n2: 3\n", [40, 80, 120]),
    ],
)
def test_nikons_list_gives_uneven_steps(name, text, turned):
    nikon("part")
    Path(name).write_text(text)
    assert degrees(scanned(range(1, 5), "part_")) == pytest.approx(-5 - np.array([0, *turned]))


def test_a_list_of_nikons_that_lacks_its_angles_is_refused():
    nikon("part")
    Path("part_ctdata.txt").write_text(HEADER + "".join(f"{n}\t\t{n}\n" for n in range(1, 5)))
    with pytest.raises(ValueError, match="holds no angle under Angle"):
        scanned(range(1, 5), "part_")


def tilt_series(name, quarters, *labels):
    """A rod on one side in depth, in the first slices. The views are turned anticlockwise."""
    angles, rod = np.arange(-60.0, 61, 10), np.zeros((16, 16), "f4")
    rod[3:6, 10:13] = 0.3
    lines = pwp.Radon(pwp.ParallelBeam((16, 16), np.radians(angles), 16))(rod).numpy()
    views = 1000 * np.exp(-lines[:, None] * np.array([1, 0])[:, None])
    with mrcfile.new(name, np.rot90(views, -quarters, (1, 2)).astype("f4")) as file:  # y runs up.
        for label in labels:
            file.add_label(label)
    np.savetxt("cell.tlt", angles)
    return pwp.ct(name, flux=1000, mu=1, max_iterations=30, calibrate=False, logged=False)


def handedness(volume):
    """The product of the rod's coordinates from the centre. Only a mirror changes its sign."""
    place = np.unravel_index(volume.argmax(), volume.shape)
    return np.sign(np.prod(place - (np.array(volume.shape) - 1) / 2))


@pytest.mark.parametrize("angle", [85.3, 180, -90])
def test_a_tilt_axis_is_followed_without_mirroring_the_volume(angle):
    label = f"Tilt axis angle = {angle}, binning = 1"
    aligned, raw = (
        tilt_series("cell_ali.mrc", 0, label),
        tilt_series("cell.mrc", round(angle / 90), label),
    )
    assert raw.image.shape == aligned.image.shape == (2, 16, 16)
    assert raw.image.max() == pytest.approx(aligned.image.max(), rel=0.01)
    assert aligned.image[0, 3:6, 10:13].mean() > 0.15
    assert handedness(raw.image) == handedness(aligned.image)
    assert ("tilt-axis-leans" in [found.code for found in raw.diagnostics]) == (angle == 85.3)
