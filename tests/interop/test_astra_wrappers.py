"""tomosipo and deepinv's `TomographyWithAstra`, with ASTRA's CPU projector for their CUDA call."""

import numpy as np
import pytest
import torch

import torchpwp as pwp
from tests import problems
from torchpwp import interop

astra = pytest.importorskip("astra")
ANGLES = np.arange(12) * np.pi / 12
RADON = pwp.Radon(pwp.ParallelBeam((16, 16), ANGLES, 24))


@pytest.fixture(autouse=True)
def _on_the_cpu(monkeypatch):
    scan = astra.create_proj_geom("parallel", 1.0, 24, ANGLES)
    flat = astra.OpTomo(astra.create_projector("line", scan, astra.create_vol_geom(16, 16)))

    def project(_, volume, data, overwrites, direction):
        source, target = (volume, data) if direction == "FP" else (data, volume)
        for own in source, target:
            assert (own.ndim, own.dtype, own.flags.c_contiguous) == (3, np.float32, True)
        result = np.stack([getattr(flat, direction)(own) for own in source])
        target[:] = result if overwrites else target + result

    monkeypatch.setattr("astra.experimental.direct_FPBP3D", project)
    monkeypatch.setattr(astra, "use_cuda", lambda: True)


def by_tomosipo(slices, _):
    library = pytest.importorskip("tomosipo")
    if library.__version__ == "0.6.0" and np.__version__ >= "2":
        pytest.skip("this tomosipo needs NumPy 1: ./run test-oldest")
    scan = library.parallel(angles=ANGLES, shape=(slices, 24))
    return interop.from_tomosipo(library.operator(library.volume(shape=(slices, 16, 16)), scan))


def deepinv_physics(slices, monkeypatch):
    deepinv = pytest.importorskip("deepinv", reason="needs deepinv: ./run test-deepinv")
    link = "deepinv.physics.functional.astra._create_astra_link"
    monkeypatch.setattr(link, lambda values: values.detach().numpy())
    shape, cells = ((16, 16), 24) if slices == 1 else ((slices, 16, 16), (slices, 24))
    with pytest.warns(RuntimeWarning, match="only supports CUDA"):
        return deepinv.physics.TomographyWithAstra(shape, 12, cells, normalize=False, device="cpu")


def by_deepinv(slices, monkeypatch):
    physics = deepinv_physics(slices, monkeypatch)
    return interop.from_deepinv(physics, physics.img_size)


@pytest.mark.filterwarnings("error:the adjoint")
@pytest.mark.parametrize("make", [by_tomosipo, by_deepinv])
def test_a_slice_reconstructs_and_differentiates_as_our_own(monkeypatch, make):
    truth = 0.2 * problems.phantom(16).double().expand(2, 1, 16, 16)
    counts, results = pwp.Transmission(RADON, 100.0).sample(truth), []
    for operator in make(1, monkeypatch), RADON:
        y = counts.mT.contiguous().mT.requires_grad_()
        image = pwp.ADMM(pwp.Transmission(operator, 100.0), iterations=10)(y)
        results.append([image, *torch.autograd.grad(operator(image).sum(), y)])
    assert results[0][0].dtype == torch.float64
    assert max(map(problems.distance, *results)) < 1e-2


@pytest.mark.parametrize("make", [by_tomosipo, by_deepinv])
def test_a_volume_is_one_sample(monkeypatch, make):
    operator, x = make(3, monkeypatch), torch.rand(2, 3, 16, 16)
    assert problems.distance(operator(x), RADON(x)) < 1e-2
    assert (operator.image_ndim, operator.data_ndim) == (3, 3)


def test_the_reconstructor_and_the_loss_take_astra_physics(monkeypatch):
    physics, model = deepinv_physics(1, monkeypatch), pwp.Emission(RADON)
    y, gradients = model.sample(20 * problems.phantom(16).expand(2, 1, 16, 16)), []
    theirs, ours = pwp.ADMM(iterations=10), pwp.ADMM(model, iterations=10)
    image = interop.deepinv_reconstructor(theirs)(y, physics)
    for layer, loss in (
        (theirs, interop.deepinv_loss()(x_net=image, y=y, physics=physics).mean()),
        (ours, pwp.WhitenessLoss()(model(ours(y)), y)),
    ):
        gradients += torch.autograd.grad(loss, list(layer.parameters()))
    assert problems.distance(*gradients) < 5e-2
