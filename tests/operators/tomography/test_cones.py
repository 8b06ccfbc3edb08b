import dataclasses
import pickle

import numpy as np
import pytest
import torch

import torchpwp as pwp
from experiments import ellipsoids
from tests import problems
from tests.problems import distance
from torchpwp.operators.basis import Basis
from torchpwp.operators.tomography import cone_lanes, cone_plain
from torchpwp.operators.tomography.slab import Slab

BALLS = [
    ellipsoids.Ellipsoid(np.array(centre), np.eye(3) / radius, value)
    for centre, radius, value in (
        ((0, 0, 0), 9, 0.05),
        ((4, 2, 3), 3.5, 0.1),
        ((-3, 4, -4), 3, 0.1),
    )
]


def laminography():
    leaning = np.array([[1, 0, 0], [0, 0.5, -(0.75**0.5)], [0, 0.75**0.5, 0.5]])
    first = problems.cone().vectors[0].reshape(4, 3) @ leaning.T
    turns = [[[np.cos(a), np.sin(a), 0], [-np.sin(a), np.cos(a), 0], [0, 0, 1]] for a in range(6)]
    return pwp.ConeBeam.from_vectors((24,) * 3, (first @ np.array(turns)).reshape(-1, 12), (24, 24))


SCANS = {
    "circle": problems.cone,
    "tilted": lambda: problems.cone(views=10, tilt=0.2, detector_offset=1.3, row_offset=-2),
    "helix": lambda: ellipsoids.helix(24, 12, 10, 2.5),
    "laminography": laminography,
}


@pytest.mark.parametrize("name", SCANS)
def test_projections_are_the_exact_integrals(name):
    cone = SCANS[name]()
    found = pwp.Radon(cone)(torch.tensor(ellipsoids.voxels(BALLS, cone)))
    assert distance(found, torch.tensor(ellipsoids.integrals(BALLS, cone))) < 0.04


@pytest.mark.parametrize("name", ["circle", "helix"])
def test_projections_are_rtks(name):
    pytest.importorskip("itk")
    from experiments.cone_peers import Rtk

    volume = ellipsoids.voxels(BALLS, cone := SCANS[name]())
    found = pwp.Radon(cone)(torch.tensor(volume))
    assert distance(found, torch.tensor(Rtk(cone).project(volume))) < 0.03


def test_the_middle_row_is_the_fan_of_the_middle_slice():
    scan = {"source_distance": 9, "detector_distance": 4, "pixel_size": 0.5, "detector_offset": 0.3}
    angles, x = [0, np.pi / 4, 1, 2.5, 4], torch.rand(5, 12, 14)
    cone, fan = (
        pwp.ConeBeam(x.shape, angles, (7, 15), **scan),
        pwp.FanBeam((12, 14), angles, 15, **scan),
    )
    assert distance(pwp.Radon(cone)(x)[:, 3], pwp.Radon(fan)(x[2])) < 1e-5


@pytest.mark.parametrize("seed", range(8))
def test_the_kernel_equals_the_plain_code_and_its_adjoint_is_exact(seed):
    cone = problems.random_cone(seed) if seed > 2 else problems.cone(9, (8, 6, 5)[seed], tilt=0.1)
    dtype, count = (torch.float32, 3) if seed < 7 else (torch.float64, 1)
    x, y = (torch.rand(count, *s, dtype=dtype) for s in (cone.image_shape, cone.sinogram_shape))
    forward, back = cone_lanes.project(cone, x), cone_lanes.back_project(cone, y)
    tolerance = 100 * torch.finfo(dtype).eps
    assert distance(forward, cone_plain.project(cone, x)) < tolerance
    assert distance(back, cone_plain.back_project(cone, y)) < tolerance
    assert float((forward * y).sum()) == pytest.approx(float((x * back).sum()), rel=tolerance)


def test_vectors_give_the_same_scan_and_survive_a_pickle():
    cone, x = problems.cone(8, 6, tilt=0.1, row_offset=1), torch.rand(8, 8, 8)
    again = pickle.loads(pickle.dumps(pwp.ConeBeam.from_vectors(x.shape, cone.vectors, (8, 8))))
    assert distance(pwp.Radon(again)(x), pwp.Radon(cone)(x)) < 1e-6


@pytest.mark.parametrize("turn", [1, -1, 0.62, "mirrored"])
def test_fdk_finds_the_attenuation(turn):
    cone = problems.cone(views=60, detector_offset=0.7)
    if turn == "mirrored":
        cone = pwp.ConeBeam.from_vectors((24,) * 3, cone.vectors * ([1, -1, 1] * 4), (24, 24))
    else:
        cone = dataclasses.replace(cone, angles=turn * np.array(cone.angles))
    found = pwp.Radon(cone).fbp(torch.tensor(ellipsoids.integrals(BALLS, cone)).float())
    assert ellipsoids.snr(found, ellipsoids.voxels(BALLS, cone)) > 15
    assert float(found[10:14, 14:17, 9:13].mean()) == pytest.approx(0.05, rel=0.03)


def test_a_slabs_rays_meet_nothing_outside_it():
    for cone in problems.cone(tilt=0.1), SCANS["helix"]():
        x, slab = torch.rand(1, *cone.image_shape), Slab.of(cone, range(16, 19))
        assert len(slab.solved) < 24
        inside = pwp.Radon(slab.cone)(x[:, slab.solved.start : slab.solved.stop])
        assert distance(inside, slab.rays_of(pwp.Radon(cone)(x))) < 1e-5


def test_the_solver_reaches_the_optimum_under_a_true_bound():
    cone = problems.cone(5, 7)
    model = pwp.Transmission(radon := pwp.Radon(cone), 200.0)
    counts = model.sample(0.2 * torch.rand(5, 5, 5), torch.Generator().manual_seed(0))
    found = pwp.ADMM(model).solve(counts, 0.3, tol=1e-5).image
    assert distance(found, problems.optimum(model, counts, 0.3, (5, 5, 5))) < 3e-3
    basis = Basis((5, 5, 5), False)
    root = radon.gram_bound(basis, counts).rsqrt()
    matrix = radon(basis.filter(torch.eye(125).reshape(-1, 5, 5, 5), root)).flatten(1)
    assert 0.8 < torch.linalg.matrix_norm(matrix, 2) ** 2 <= 1


def test_gradients_reach_the_counts_and_the_offset():
    offset = torch.nn.Parameter(torch.tensor(0.0))
    radon = pwp.Radon(problems.cone(detector_offset=offset))
    x = torch.tensor(ellipsoids.voxels(BALLS, problems.cone())).float()
    wanted = pwp.Radon(problems.cone(detector_offset=0.5))(x)
    ((radon(x) - wanted) ** 2).sum().backward()
    assert offset.grad < 0
    layer = pwp.ADMM(pwp.Transmission(pwp.Radon(problems.cone(4, 3)), 50.0), iterations=2).double()
    counts = 20 + 20 * torch.rand(3, 4, 4, dtype=torch.float64)
    assert torch.autograd.gradcheck(layer, counts.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: problems.cone(source_distance=5), "source lies inside"),
        (
            lambda: pwp.ConeBeam((8, 8), [0], (8, 8), source_distance=30, detector_distance=3),
            "slices",
        ),
        (
            lambda: pwp.ConeBeam((8,) * 3, [0], 8, source_distance=30, detector_distance=3),
            "detectors",
        ),
        (lambda: pwp.ConeBeam.from_vectors((8,) * 3, np.ones((2, 9)), (8, 8)), "views, 12"),
        (lambda: pwp.ConeBeam.from_vectors((8,) * 3, np.ones((2, 12)), (8, 8)), "no area"),
        (lambda: pwp.ConeBeam.from_vectors((8,) * 3, np.full((2, 12), np.nan), (8, 8)), "NaN"),
        (lambda: pwp.Radon(SCANS["helix"]()).fbp(torch.ones(30, 10, 24)), "circles"),
        (lambda: problems.fan(16, 8, curved=True, detector_size=1e4), "under 90"),
    ],
)
def test_a_bad_geometry_names_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_curved_detector_has_cells_of_equal_angle():
    scan = {"source_distance": 40, "detector_distance": 40, "detector_size": 1.6, "curved": True}
    fan = pwp.FanBeam((48, 48), np.arange(90) * np.pi / 45, 64, **scan)
    fine = (np.arange(192) - 95.5) / 4
    disc = (np.hypot(*np.meshgrid(fine, fine)) < 21).reshape(48, 4, 48, 4).mean((1, 3))
    chords = 2 * np.sqrt((21**2 - (40 * np.sin((np.arange(64) - 31.5) / 50)) ** 2).clip(0))
    exact = torch.tensor(chords).expand(90, 64)
    assert distance(pwp.Radon(fan)(torch.tensor(disc)), exact) < 0.02
    assert float(pwp.Radon(fan).fbp(exact)[12:36, 12:36].mean()) == pytest.approx(1, rel=0.02)


def test_astras_cone_is_ours():
    astra = pytest.importorskip("astra")
    cone, x = problems.cone(8, 5, pixel_size=0.5), torch.rand(8, 8, 8)
    scan = astra.create_proj_geom("cone", 2, 2, 8, 8, np.array(cone.angles), 16, 16)
    volume = astra.create_vol_geom(8, 8, 8, -2, 2, -2, 2, -2, 2)
    assert (
        distance(pwp.Radon(pwp.interop.geometry_from_astra(volume, scan))(x), pwp.Radon(cone)(x))
        < 1e-5
    )
