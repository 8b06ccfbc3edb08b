import pickle
import sys
import types

import numpy as np
import pytest
import scipy.sparse.linalg
import torch

import torchpwp as pwp
from tests import problems
from tests.problems import distance
from torchpwp import interop

SCAN = problems.fan(16, 12)
RADON = pwp.Radon(SCAN)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


class TomosipoStandIn:
    """As tomosipo's `Operator`: one contiguous float32 volume per call, and no autograd."""

    def __init__(self, slices, transposed=False):
        self.domain_shape, self.range_shape = (slices, 16, 16), (slices, 12, 16)
        self.transposed = transposed

    @property
    def T(self):
        return TomosipoStandIn(self.domain_shape[0], not self.transposed)

    def __call__(self, x):
        assert x.shape == (self.range_shape if self.transposed else self.domain_shape)
        assert (x.dtype, x.is_contiguous(), x.requires_grad) == (torch.float32, True, False)
        return RADON.adjoint(x) if self.transposed else RADON(x)


def astra_scan(kind, offset=0.0):
    astra = pytest.importorskip("astra")
    distances = (30, 20) if kind == "fanflat" else ()
    scan = astra.create_proj_geom(kind, SCAN.detector_size, 16, np.array(SCAN.angles), *distances)
    return astra, astra.geom_postalignment(scan, offset) if offset else scan


def by_astra():
    astra, scan = astra_scan("fanflat")
    volume = astra.create_vol_geom(16, 16, -5, 5, -5, 5)
    return interop.from_astra(astra.create_projector("line_fanflat", scan, volume))


ADAPTERS = {
    "functions": lambda: interop.from_functions(
        lambda x: RADON(x).numpy(), RADON.adjoint, (16, 16)
    ),
    "scipy": lambda: interop.from_scipy(
        scipy.sparse.linalg.aslinearoperator(problems.dense(RADON, (16, 16))), (16, 16), (12, 16)
    ),
    "tomosipo": lambda: interop.from_tomosipo(TomosipoStandIn(1)),
    "astra": by_astra,
}


@pytest.fixture
def installed(monkeypatch):
    monkeypatch.setitem(sys.modules, "tomosipo", types.ModuleType("tomosipo"))


@pytest.mark.filterwarnings("error:the adjoint")
@pytest.mark.parametrize("name", ADAPTERS)
def test_adapters_reconstruct_and_differentiate_as_our_own(installed, name):
    counts = pwp.Transmission(RADON, 100.0).sample(
        problems.phantom(16).double().expand(2, 1, 16, 16)
    )
    results = []
    for operator in ADAPTERS[name](), RADON:
        y = counts.mT.contiguous().mT.requires_grad_()
        image = pwp.ADMM(pwp.Transmission(operator, 100.0), iterations=10)(y)
        results.append([image, *torch.autograd.grad(image.square().sum(), y)])
    assert results[0][0].dtype == torch.float64
    assert max(map(distance, *results)) < 2e-3


def test_a_tomosipo_volume_is_one_sample(installed):
    operator, x = interop.from_tomosipo(TomosipoStandIn(3)), torch.rand(2, 3, 16, 16)
    torch.testing.assert_close(operator(x), RADON(x))
    assert (operator.image_ndim, operator.data_ndim) == (3, 3)


def test_cuda_projectors_are_refused_where_astra_has_no_cuda(installed, monkeypatch):
    astra, scan = astra_scan("fanflat")
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    monkeypatch.setattr(TomosipoStandIn, "__call__", lambda *_: pytest.fail("it would end Python"))
    theirs = TomosipoStandIn(1)
    theirs.astra_projector = 1
    for name in "volume", "cone_vec", "operator":
        setattr(sys.modules["tomosipo"], name, lambda *_, **__: theirs)
    for given in theirs, problems.cone(6, 8):
        with pytest.raises(RuntimeError, match="tomosipo computes only on CUDA"):
            interop.from_tomosipo(given)
    with pytest.raises(RuntimeError, match="ASTRA finds no CUDA device"):
        interop.from_astra(astra.create_projector("cuda", scan, astra.create_vol_geom(16, 16)))


def test_a_function_that_fails_on_the_cpu_keeps_its_own_error():
    with pytest.raises(RuntimeError, match="must match the size") as caught:
        interop.from_functions(lambda x: x * torch.ones(5), torch.neg, (2, 3))
    assert "give device or dtype" in caught.value.__notes__[0]


def test_a_mildly_inexact_adjoint_warns_and_still_converges():
    model, counts, _ = problems.ct(size=48)
    radon, soften = model.operator, pwp.Blur(pwp.gaussian_psf(3, 0.45))
    with pytest.warns(UserWarning, match="adjoint is inexact"):
        operator = interop.from_functions(
            radon, lambda y: 1.02 * soften(radon.adjoint(y)), (48, 48), batched=True
        )
    solution = pwp.ADMM(pwp.Transmission(operator, 100.0)).solve(counts, 0.5)
    assert solution.converged
    assert distance(solution.image, pwp.ADMM(model).solve(counts, 0.5).image) < 0.1


@pytest.mark.parametrize("kind", ["parallel", "fanflat"])
@pytest.mark.parametrize("offset", [0.0, -1.3])
def test_astra_geometries_convert(kind, offset):
    astra, scan = astra_scan(kind, offset)
    volume, x = astra.create_vol_geom(10, 14, -4.2, 4.2, -3, 3), torch.rand(10, 14)
    projector = astra.create_projector(
        "line" if kind == "parallel" else "line_fanflat", scan, volume
    )
    geometry = interop.geometry_from_astra(volume, scan)
    assert geometry.detector_offset == offset
    assert distance(pwp.Radon(geometry)(x), interop.from_astra(projector)(x)) < 1e-3
    with pytest.raises(ValueError, match="centred on the axis"):
        interop.geometry_from_astra(astra.create_vol_geom(4, 4, 0, 4, 0, 4), scan)


@pytest.mark.parametrize(
    ("library", "call"),
    [
        ("tomosipo", lambda: interop.from_tomosipo(None)),
        ("torch_radon", lambda: interop.from_torch_radon(None, 8)),
        ("astra", lambda: interop.from_astra(1)),
        ("deepinv", interop.deepinv_loss),
    ],
)
def test_a_missing_library_says_how_to_install_it(monkeypatch, library, call):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"needs {library}.*install it with"):
        call()


@needs_cuda
@pytest.mark.parametrize("library", ["tomosipo", "torch_radon"])
def test_the_real_cuda_libraries_reconstruct(library):
    module = pytest.importorskip(library)
    if library == "tomosipo":
        scan = module.parallel(angles=90, shape=(1, 64))
        operator = interop.from_tomosipo(module.operator(module.volume(shape=(1, 64, 64)), scan))
    else:
        kind = getattr(module, "ParallelBeam", None) or module.Radon
        operator = interop.from_torch_radon(kind(64, np.arange(90) * np.pi / 90), 64)
    model, truth = pwp.Transmission(operator, 1000.0), 0.15 * problems.phantom().cuda()
    assert problems.snr(pwp.reconstruct(model.sample(truth), model).image, truth) > 12


@pytest.mark.parametrize("batched", [False, True])
def test_operators_from_top_level_functions_pickle(batched):
    matrix, x = scipy.sparse.linalg.aslinearoperator(np.diag(np.arange(6.0))), torch.rand(2, 3)
    negation = interop.from_functions(torch.neg, torch.neg, (2, 3), batched=batched)
    operator = pickle.loads(pickle.dumps(negation @ interop.from_scipy(matrix, (2, 3), (2, 3))))
    torch.testing.assert_close(operator(x), -x * torch.arange(6).view(2, 3))
