import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpwp as pwp
from tests.problems import dense, distance, fan
from torchpwp.operators.basis import Basis

TURN = np.arange(120) * math.pi / 60
SIZES = {"pixel_size": 0.5, "detector_size": 0.7}
DISTANCES = {"source_distance": 90, "detector_distance": 30}
GEOMETRIES = [
    pwp.ParallelBeam((96, 96), TURN[:60], 111, **SIZES),
    pwp.ParallelBeam((81, 110), TURN[:60] - 0.3, 120, detector_offset=-2.5, **SIZES),
    pwp.ParallelBeam((96, 96), TURN[:60], 111, detector_offset=4.3, **SIZES),
    pwp.ParallelBeam((96, 96), np.arange(61) * math.pi / 61, 111, detector_offset=4.3, **SIZES),
    pwp.ParallelBeam((81, 110), np.arange(61) * math.pi / 61, 120, detector_offset=-2.5, **SIZES),
    pwp.FanBeam((96, 96), TURN, 150, **DISTANCES, **SIZES),
    pwp.FanBeam((110, 81), TURN[::-1] + 1, 151, detector_offset=3.2, **DISTANCES, **SIZES),
    pwp.FanBeam((96, 96), TURN[:85], 150, **DISTANCES, **SIZES),
]


def coordinates(geometry):
    rows, columns = (np.arange(n) - (n - 1) / 2 for n in geometry.image_shape)
    return columns * geometry.pixel_size, -rows[:, None] * geometry.pixel_size


def blob(geometry):
    x, y = coordinates(geometry)
    return torch.tensor(np.exp(-((x - 4) ** 2) / 40 - (y + 3) ** 2 / 25))


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_agrees_with_astra(geometry):
    astra = pytest.importorskip("astra")
    height, width = geometry.image_shape
    x, y = width * geometry.pixel_size / 2, height * geometry.pixel_size / 2
    detector = (geometry.detector_size, geometry.detectors, np.array(geometry.angles))
    if isinstance(geometry, pwp.FanBeam):
        kind, scan = (
            "line_fanflat",
            astra.create_proj_geom("fanflat", *detector, *DISTANCES.values()),
        )
    else:
        kind, scan = "line", astra.create_proj_geom("parallel", *detector)
    scan = astra.geom_postalignment(scan, geometry.detector_offset)
    projector = astra.create_projector(
        kind, scan, astra.create_vol_geom(height, width, -x, x, -y, y)
    )
    expected = astra.create_sino(blob(geometry).float().numpy(), projector)[1]
    assert distance(pwp.Radon(geometry)(blob(geometry)), torch.tensor(expected)) < 5e-3


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_agrees_with_the_chords_of_an_off_centre_disc(geometry):
    x, y = coordinates(geometry)
    disc = np.clip((13 - np.hypot(x - 5, y + 2)) / geometry.pixel_size + 0.5, 0, 1)
    angles = np.array(geometry.angles)[:, None]
    centre = (5 - 2j) * np.exp(-1j * angles)
    cells = np.arange(geometry.detectors) - (geometry.detectors - 1) / 2
    cells = (cells + geometry.detector_offset) * geometry.detector_size
    miss = centre.real - cells
    if isinstance(geometry, pwp.FanBeam):
        ray = cells + 120j
        miss = ((centre + 90j) * np.conj(ray) / np.abs(ray)).imag
    chords = 2 * np.sqrt(np.maximum(13**2 - miss**2, 0))
    assert distance(pwp.Radon(geometry)(torch.tensor(disc)), torch.tensor(chords)) < 0.015


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_fbp_inverts_the_projection(geometry):
    radon = pwp.Radon(geometry)
    assert distance(radon.fbp(radon(blob(geometry))), blob(geometry)) < 0.02


@st.composite
def scans(draw):
    shape = draw(st.sampled_from([(7, 7), (8, 8), (5, 12), (13, 6), (1, 4), (33, 33), (61, 70)]))
    views = draw(st.integers(1, 16))
    regular = np.arange(views) * draw(st.sampled_from([1, 2, -2, 3])) * math.pi / views
    angles = draw(
        st.sampled_from(
            [regular, regular.astype("f4"), regular**1.3 if regular[-1] > 0 else regular + 1]
        )
    )
    common = (shape, angles[np.abs(angles) < 12], draw(st.integers(1, 25)))
    offset = draw(st.sampled_from([0.0, 0.5, -1.7]))
    if draw(st.booleans()):
        return pwp.ParallelBeam(*common, detector_offset=offset)
    return pwp.FanBeam(
        *common, source_distance=max(9, sum(shape) / 2), detector_distance=0, detector_offset=offset
    )


@given(geometry=scans(), batch=st.integers(1, 11))
def test_kernel_equals_plain_code_and_the_adjoint_is_the_backward_pass(geometry, batch):
    radon = pwp.Radon(geometry)
    x = torch.rand(batch, *geometry.image_shape, requires_grad=True)
    y = torch.rand(batch, *geometry.sinogram_shape)
    sinogram, back = radon(x), radon.adjoint(y)
    torch.testing.assert_close((sinogram * y).sum(), (x * back).sum(), rtol=1e-5, atol=0)
    torch.testing.assert_close(torch.autograd.grad(sinogram, x, y)[0], back)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHPWP_KERNELS", "0")
        torch.testing.assert_close(radon(x), sinogram)
        torch.testing.assert_close(radon.adjoint(y), back)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [1, 2, 7])
def test_long_rays_keep_their_precision(dtype, batch, monkeypatch):
    angles = [0, 1e-4, 0.3, math.pi / 4, 1.5, 2.9, 4.4]
    radon = pwp.Radon(
        pwp.FanBeam((300, 517), angles, 400, source_distance=700, detector_distance=9)
    )
    x, y = torch.rand(batch, 300, 517, dtype=dtype), torch.rand(batch, 7, 400, dtype=dtype)
    found = radon(x), radon.adjoint(y)
    monkeypatch.setenv("TORCHPWP_KERNELS", "0")
    for ours, exact in zip(found, (radon(x.double()), radon.adjoint(y.double())), strict=True):
        assert distance(ours.double(), exact) < (1e-6 if dtype == torch.float32 else 1e-12)


@given(
    shape=st.tuples(st.integers(1, 140), st.integers(1, 140)),
    size=st.sampled_from([0.3, 1.0, 2.7]),
    offset=st.sampled_from([0.0, 0.5, 11.3]),
    fanned=st.booleans(),
)
def test_a_lone_image_keeps_its_zeros_and_its_faint_values(shape, size, offset, fanned):
    """Its rays are sums of terms that cancel, so they are compared one by one."""
    rng = np.random.default_rng(shape)
    angles = [0, 5e-4, 2e-3, math.pi / 2, *rng.uniform(-3, 3, 5)]
    cells = {"detector_size": size, "detector_offset": offset}
    scan = pwp.ParallelBeam(shape, angles, 40, **cells)
    if fanned:
        scan = pwp.FanBeam(shape, angles, 40, source_distance=150, detector_distance=9, **cells)
    radon = pwp.Radon(scan)
    for apply, sizes in (radon, shape), (radon.adjoint, scan.sinogram_shape):
        values = torch.tensor(10 ** rng.uniform(-6, 0, sizes) * (rng.random(sizes) < 0.03)).float()
        found, exact = apply(values).double(), apply(values.double())
        assert found.min() >= 0
        assert not found[apply((values > 0).double()) == 0].any()
        assert ((found - exact).abs() <= 1e-6 * exact + 3e-7 * values.max()).all()


@pytest.mark.parametrize("views", [3, 24])
def test_measured_majorant_bounds_the_normal_matrix(views):
    radon, basis = pwp.Radon(fan(20, views)), Basis((20, 20), False)
    gain = radon.gram_bound(basis, torch.zeros(1, dtype=torch.float64))
    matrix = dense(radon, basis.shape)
    bound = dense(lambda x: basis.filter(x, gain), basis.shape)
    assert 0.9 < np.linalg.eigvals(np.linalg.solve(bound, matrix.T @ matrix)).real.max() <= 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fan(pixel_size=1.0), "source passes inside the image"),
        (lambda: fan(detector_size=0), "detector_size must be positive"),
        (lambda: pwp.ParallelBeam((8, 8), [], 8), "one angle per view"),
        (lambda: pwp.ParallelBeam((8, 8), [math.nan], 8), "angles must be finite"),
        (lambda: pwp.ParallelBeam((8,), [0], 8), "rows, columns"),
        (lambda: pwp.Radon(fan())(torch.ones(64, 63)), r"must be \(64, 64\)"),
        (lambda: pwp.Radon(fan()).adjoint(torch.ones(64, 48)), "looks transposed"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_degrees_given_as_radians_warn():
    with pytest.warns(UserWarning, match="look like degrees"):
        pwp.ParallelBeam((8, 8), np.arange(360), 8)
