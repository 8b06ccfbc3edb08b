import functools
import json

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import torch

import torchpwp as pwp
from experiments import ellipsoids
from experiments.ellipsoids import Ellipsoid, snr
from tests import problems
from tests.app.test_operators import Blank
from torchpwp._app import memory, slabs
from torchpwp._app.cli.main import main

FLUX = 1000
BODY = [
    Ellipsoid(np.array(centre, float), np.diag(1 / np.broadcast_to(radii, 3)), value)
    for centre, radii, value in (
        ((0, 0, 0), (9, 8, 10), 0.05),
        ((4, 1, 5), 2.5, 0.12),
        ((-3, 3, -5), 2.5, 0.1),
        ((0, -4, 0), 2.5, -0.04),
    )
]
CONE = problems.cone(views=28)
TRUTH = ellipsoids.voxels(BODY, CONE)


def counts(cone=CONE, body=BODY, flux=FLUX):
    return np.random.default_rng(0).poisson(flux * np.exp(-ellipsoids.integrals(body, cone)))


def codes(result):
    return [found.code for found in result.diagnostics]


@functools.cache
def plain():
    return pwp.ct(counts(), geometry=CONE, flux=FLUX)


def fixed(y, **options):
    return pwp.ct(y, **{"geometry": CONE, "flux": FLUX, "mu": plain().mu} | options)


def test_a_cone_is_far_better_than_fdk_and_draws_no_warning():
    fdk = pwp.Radon(CONE).fbp(-torch.tensor(counts() / FLUX).log())
    assert snr(plain().image, TRUTH) > snr(fdk, TRUTH) + 5
    assert plain().warnings == []
    assert plain().report["pixel_size"]["Z"] == 1
    assert len(plain().plot().axes) > 3


def test_mu_comes_from_a_slab_where_the_object_is():
    cone = pwp.ConeBeam(
        (64, 16, 16), np.arange(16) * np.pi / 8, (64, 16), source_distance=200, detector_distance=0
    )
    body = [Ellipsoid(np.array([0, 0, 18.0]), np.eye(3) / 6, 0.15)]
    result = pwp.reconstruct(counts(cone, body), pwp.Transmission(pwp.Radon(cone), FLUX))
    (note,) = (found for found in result.diagnostics if found.code == "mu-from-slab")
    assert note.values["first"] <= 49 <= note.values["last"]
    assert len(result.mus) > 1
    assert snr(result.image, ellipsoids.voxels(body, cone)) > 18


@pytest.mark.slow
def test_slabs_give_the_whole_volume_and_resume(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_LIBRARIES", 0)
    np.save(tmp_path / "y.npy", counts())
    (tmp_path / "g.toml").write_text(
        'beam = "cone"\nimage_shape = [24, 24, 24]\ndetectors = [24, 24]\n'
        f"vectors = {CONE.vectors.tolist()}"
    )
    words = f"ct {tmp_path}/y.npy --geometry {tmp_path}/g.toml --flux {FLUX} --max-memory 2.1M"
    words, real, calls = [*words.split(), "-o", str(tmp_path / "x.npy")], slabs.Slabs.solve, []

    def interrupted(*arguments):
        calls.append(arguments[2])
        if len(calls) == 2:
            raise OSError("stopped")
        return real(*arguments)

    monkeypatch.setattr(slabs.Slabs, "solve", interrupted)
    with pytest.raises(SystemExit):
        main(words)
    main(words)
    assert calls.count(calls[0]) == 1
    assert "resumed" in str(json.loads((tmp_path / "x.json").read_text())["notes"])
    assert snr(np.load(tmp_path / "x.npy"), TRUTH) > snr(plain().image, TRUTH) - 1
    assert snr(fixed(counts(), max_memory=2.1 * 2**20).image, plain().image) > 35
    with pytest.raises(ValueError, match="even a slab"):
        fixed(counts(), max_memory=1e5)


def test_rows_choose_slices_and_volumes_may_be_several():
    found = fixed(np.stack([counts()] * 2), rows="10:13")
    assert found.image.shape == (2, 3, 24, 24)
    assert snr(found.image[1], plain().image[10:13]) > 30


def test_a_helix_is_reconstructed():
    helix = ellipsoids.helix(24, 16, 10, 3)
    assert snr(pwp.ct(counts(helix), geometry=helix, flux=FLUX).image, TRUTH) > 15


def test_stripes_a_dead_row_and_flats_are_mended():
    gains = np.random.default_rng(1).normal(1, 0.06, (24, 24))
    y = counts(flux=FLUX * gains).astype(float)
    y[:, 7] = np.nan
    mended, left = (fixed(y, calibrate=calibrate) for calibrate in (True, False))
    assert {"stripes", "dead-rows"} <= set(codes(mended))
    assert snr(mended.image, TRUTH) > snr(left.image, TRUTH) + 0.3
    flats = fixed(y, flux=None, flats=FLUX * gains)
    assert snr(flats.image, TRUTH) > snr(mended.image, TRUTH) + 1


def test_an_object_that_goes_on_leaves_the_end_slices_right():
    rod = [Ellipsoid(np.zeros(3), np.diag([1 / 8, 1 / 8, 1e-3]), 0.06)]
    result = fixed(counts(body=rod))
    assert "volume-lengthened" in codes(result)
    assert result.image[[1, -2], 9:15, 9:15].mean() == pytest.approx(0.06, rel=0.05)


@pytest.mark.parametrize("degrees", [0, 3])
def test_the_axis_and_its_tilt_are_found(degrees):
    true = problems.cone(views=28, tilt=np.radians(degrees), detector_offset=1.2)
    result = fixed(counts(true, flux=20 * FLUX) / 20, center="auto")
    assert result.report["center"] == pytest.approx(10.3, abs=0.1)
    found = sum(d.values["degrees"] for d in result.diagnostics if d.code == "tilt-found")
    assert found == pytest.approx(degrees, abs=0.5)


@pytest.mark.parametrize("degrees", [0, 4])
@pytest.mark.slow
def test_a_parallel_scan_is_a_volume_only_if_its_axis_leans(degrees):
    rod = Ellipsoid(np.array([1, 2, 0]), np.diag([1 / 3, 1 / 2, 1 / 40]), 0.15)
    scan = {"source_distance": 1e4, "detector_distance": 0, "tilt": np.radians(degrees)}
    cone = pwp.ConeBeam((24,) * 3, np.radians(angles := np.arange(30) * 6), (24, 24), **scan)
    y, truth = counts(cone, [*BODY, rod], 20000), ellipsoids.voxels([*BODY, rod], cone)
    ct = functools.partial(pwp.ct, y, angles=angles, flux=20000, axes="VYX", mu=0.01)
    least = snr(ct(calibrate=False).image, truth) + 3 if degrees else 18
    for result in ct(), ct(center="auto"):
        assert ("tilt-found" in codes(result)) == bool(degrees)
        assert snr(result.image, truth) > least


@pytest.mark.parametrize("hardening", [0, 0.2])
def test_hardening_is_found_and_undone(hardening):
    angles, cells = np.arange(90) * 2.0, np.arange(96) - 47.5
    lines = 0.06 * np.sqrt((34**2 - (cells - 4 * np.cos(np.radians(angles))[:, None]) ** 2).clip(0))
    seen = 2 * lines / (1 + np.sqrt(1 + 4 * hardening * lines))
    y = np.random.default_rng(0).poisson(20000 * np.exp(-seen))
    result = pwp.ct(y, angles=angles, flux=20000, hardening="auto", hounsfield=0.03, mu=0.003)
    (note,) = (found for found in result.diagnostics if found.code == "hardening-found")
    assert note.values["hardening"] == pytest.approx(hardening, abs=0.03)
    assert result.image[44:52, 48:56].mean() == pytest.approx(0, abs=40)
    assert result.image[:4, 44:52].mean() == pytest.approx(-1000, abs=10)


@pytest.mark.slow
def test_the_network_beats_tv_at_a_low_dose_and_a_module_trains():
    cone, body = problems.cone(32, 32), ellipsoids.body(np.random.default_rng(0), 32)
    y, model = torch.tensor(counts(cone, body, 100)), pwp.Transmission(pwp.Radon(cone), 100.0)
    truth = ellipsoids.voxels(body, cone)
    ours, tv = (snr(pwp.reconstruct(y, model, prior).image, truth) for prior in ("network", "tv"))
    assert ours > tv + 0.5
    module = torch.nn.Conv2d(1, 1, 3, padding=1)
    pwp.train(y[None], model, module, steps=2, batch_size=1, validate_every=2)
    pwp.Unrolled(model, module)(y.float()).square().sum().backward()
    assert module.weight.grad.abs().sum() > 0


def nikon(folder, **changes):
    """Drawn in the frame of CIL's reader: the first cell is at the top right."""
    fields = {"Name": "a", "SrcToObject": 4.8, "SrcToDetector": 9.6, "Projections": 28}
    fields |= {
        "InitialAngle": 0,
        "AngularStep": 360 / 28,
        "WhiteLevel": FLUX,
        "ObjectOffsetX": 0.12,
    }
    fields |= {f"DetectorPixel{key}{a}": v for key, v in (("s", 24), ("Size", 0.2)) for a in "XY"}
    lines = [f"{key}={value}" for key, value in (fields | changes).items() if value is not None]
    (folder / "a.xtekct").write_text("\r\n".join(["[XTekCT]", *lines]))
    first = np.array([[1.2, -48, 0], [1.2, 48, 0], [-2, 0, 0], [0, 0, -2]])
    turns = np.radians(np.arange(28) * 360 / 28 - 180)
    matrices = [[[np.cos(a), np.sin(a), 0], [-np.sin(a), np.cos(a), 0], [0, 0, 1]] for a in turns]
    cone = pwp.ConeBeam.from_vectors(
        (24,) * 3, (first @ np.array(matrices)).reshape(-1, 12), (24, 24)
    )
    for number, view in enumerate(counts(cone), 1):
        tifffile.imwrite(folder / f"a_{number:04}.tif", view.astype("u2"))
    tifffile.imwrite(folder / "a_0001_preview.tif", np.ones((5, 5), "u2"))


def test_a_nikon_folder_becomes_nifti_and_mrc_in_millimetres(tmp_path):
    (scan := tmp_path / "scan [1]").mkdir()
    nikon(scan)
    result = pwp.ct(scan, mu=10 * plain().mu)
    assert snr(0.1 * result.image[::-1, ::-1], TRUTH) > snr(plain().image, TRUTH) - 1.5
    for name in "x.nii.gz", "y.nii", "z.mrc":
        result.save(tmp_path / name)
        again = pwp.restore(tmp_path / name, mu=1, max_iterations=1)
        assert again.image.shape == (24, 24, 24)
    image = nibabel.load(tmp_path / "x.nii.gz")
    np.testing.assert_array_equal(image.get_fdata().T, result.image)
    assert (image.header.get_xyzt_units()[0], *image.header.get_zooms()) == (
        "mm",
        *[pytest.approx(0.1)] * 3,
    )
    assert mrcfile.validate(tmp_path / "z.mrc")
    with mrcfile.open(tmp_path / "z.mrc") as file:
        assert file.voxel_size.z == pytest.approx(1e6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"SrcToObject": None}, "SrcToObject is missing"),
        ({"Projections": 40}, "there are 28"),
        ({"AngularStep": "x"}, "AngularStep"),
    ],
)
def test_a_bad_field_is_named(tmp_path, change, cause):
    nikon(tmp_path, **change)
    with pytest.raises(ValueError, match=cause):
        pwp.ct(tmp_path)


def test_a_bruker_folder_is_read_with_its_binning_and_optical_axis(tmp_path):
    fields = {"Filename Prefix": "b~00", "Number of Files": "  28", "Number Of Rows": 24}
    fields |= {"Number Of Columns": 24, "Image Pixel Size (um)": 100.0, "Camera binning": "2x2"}
    fields |= {
        "Object to Source (mm)": 4.8,
        "Camera to Source (mm)": 9.6,
        "Optical Axis (line)": 15,
    }
    fields |= {"Rotation Step (deg)": 360 / 28, "Reference Intensity": FLUX}
    text = "\n".join(["[System]", "Camera Pixel Size (um)=100", "[Acquisition]"])
    for name in "b.log", "b~00.log":
        (tmp_path / name).write_text(text + "".join(f"\n{k}={v}" for k, v in fields.items()))
    # The source is level with the row 15 from the bottom, which is 3 before the middle.
    vectors = problems.cone(views=28, row_offset=3).vectors - ([0, 0, 3] * 2 + [0] * 6)
    for number, view in enumerate(counts(pwp.ConeBeam.from_vectors((24,) * 3, vectors, (24, 24)))):
        tifffile.imwrite(tmp_path / f"b~00{number:08}.tif", view.astype("u2"))
    result = pwp.ct(tmp_path, mu=10 * plain().mu)
    assert snr(0.1 * result.image, TRUTH) > snr(plain().image, TRUTH) - 1.5


def test_a_real_nikon_file_is_read():
    from torchpwp.io.scanners import read_scanner

    cone = read_scanner(problems.data_file("nikon/scan.xtekct"), None).geometry
    assert cone.sinogram_shape == (3142, 2000, 1500)
    assert cone.pixel_size == pytest.approx(0.2 * 76.7512 / 1127.464, rel=1e-4)


@pytest.mark.parametrize("limit", [1e9, 2.1 * 2**20])
def test_a_list_chooses_for_a_volume_and_its_slabs(limit, monkeypatch):
    monkeypatch.setattr(memory, "_LIBRARIES", 0)
    result = pwp.ct(counts(), geometry=CONE, flux=FLUX, prior=[Blank(), "tv"], max_memory=limit)
    assert result.report["prior"] == "tv"
    assert ("slabs" in [found.code for found in result.diagnostics]) == (limit < 1e9)
    assert snr(result.image, TRUTH) > snr(plain().image, TRUTH) - 1
