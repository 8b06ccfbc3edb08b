"""torch-radon and its fork: stand-ins with their rules, and their own Python code if it imports.

Both project by sampling a bilinear texture along each ray, and back-project by interpolating the
sinogram at each pixel. So their adjoint is inexact.
"""

import math
import sys
import types
from unittest import mock

import numpy as np
import pytest
import torch
from torch.nn.functional import grid_sample

import torchpwp as pwp
from tests import problems
from torchpwp import interop

SIZE, CELLS, ANGLES = 32, 46, np.arange(30) * math.pi / 30
pytestmark = pytest.mark.filterwarnings("ignore:the adjoint is inexact")


def centred(count):
    return torch.arange(count) - (count - 1) / 2


def texture(values, x, y):
    assert (values.ndim, values.dtype, values.is_contiguous()) == (3, torch.float32, True)
    grid = torch.stack([2 * x / values.shape[2], 2 * y / values.shape[1]], -1)
    flat = grid_sample(values[None], grid.view(1, 1, -1, 2), align_corners=False)
    return flat.view(len(values), *x.shape)


def cuda_forward(images, angles, cells):
    cos, sin = angles.cos()[:, None, None], angles.sin()[:, None, None]
    across, along = centred(cells)[:, None], centred(2 * max(images.shape[1:]))
    return texture(images, across * cos - along * sin, across * sin + along * cos).sum(-1)


def cuda_backward(sinograms, angles, shape):
    assert len(angles) <= 4096
    cos, sin = angles.cos()[:, None, None], angles.sin()[:, None, None]
    cell = cos * centred(shape[1]) + sin * centred(shape[0])[:, None]
    return texture(sinograms, cell, centred(len(angles))[:, None, None].expand_as(cell)).sum(1)


class Original:
    """Squares only. It negates its angles, and never compares an image with its resolution."""

    def __init__(self, resolution, angles, det_count):
        self.shape, self.cells = (resolution, resolution), det_count
        self.angles = -torch.FloatTensor(angles)

    def forward(self, x):
        assert x.shape[-1] == x.shape[-2]
        flat = cuda_forward(x.view(-1, *x.shape[-2:]), self.angles, self.cells)
        return flat.view(*x.shape[:-2], *flat.shape[1:])

    def backward(self, y):
        flat = cuda_backward(y.view(-1, *y.shape[-2:]), self.angles, self.shape)
        return flat.view(*y.shape[:-2], *self.shape)


class Volume:
    shape = None

    def num_dimensions(self):
        return 2

    def set_size(self, height, width):
        self.shape = height, width


class Fork:
    """Any shape. It back-projects to the size of the last image that it projected."""

    def __init__(self, det_count, angles):
        self.cells, self.angles, self.volume = det_count, torch.FloatTensor(angles), Volume()

    def forward(self, x):
        self.volume.set_size(*x.shape[-2:])
        flat = cuda_forward(x.view(-1, *x.shape[-2:]), self.angles, self.cells)
        return flat.view(*x.shape[:-2], *flat.shape[1:])

    def backward(self, y):
        assert self.volume.shape is not None
        flat = cuda_backward(y.view(-1, *y.shape[-2:]), self.angles, self.volume.shape)
        return flat.view(*y.shape[:-2], *self.volume.shape)


def compiled_module():
    """What both libraries call. The first setting of each holds the size of the image."""
    module = types.ModuleType("torch_radon_cuda")
    for name in "TextureCache", "RadonNoiseGenerator", "ExecCfg", "ProjectionCfg", "set_log_level":
        setattr(module, name, lambda *_: mock.Mock())
    module.RaysCfg = lambda width, height, *_: (height, width)
    module.VolumeCfg = lambda _, height, width, *rest: (height, width)
    module.forward = lambda x, angles, *_: cuda_forward(x, angles, CELLS)
    module.backward = lambda y, angles, _, shape, *rest: cuda_backward(y, angles, shape)
    return module


@pytest.fixture(params=["original", "fork", "installed"])
def radon(request, monkeypatch):
    if request.param == "installed":
        if torch.cuda.is_available():
            pytest.skip("test_operators.py runs the whole library here")
        monkeypatch.setitem(sys.modules, "torch_radon_cuda", compiled_module())
        monkeypatch.setitem(sys.modules, "turtle", mock.Mock())  # The fork imports it, needlessly.
        library = pytest.importorskip("torch_radon")
    else:
        library = types.SimpleNamespace(
            **{"Radon": Original} if request.param == "original" else {"ParallelBeam": Fork}
        )
        monkeypatch.setitem(sys.modules, "torch_radon", library)
    if hasattr(library, "Radon"):
        return library.Radon(SIZE, ANGLES, CELLS)
    return library.ParallelBeam(CELLS, -ANGLES)


def test_it_reconstructs_nearly_as_our_own_and_differentiates(radon):
    with pytest.warns(UserWarning, match="adjoint is inexact"):
        theirs = interop.from_torch_radon(radon, SIZE, device="cpu")
    ours = pwp.Radon(pwp.ParallelBeam((SIZE, SIZE), ANGLES, CELLS))
    truth = 0.2 * problems.phantom(SIZE).double().expand(2, 1, -1, -1)
    assert problems.distance(theirs(truth), ours(truth)) < 0.05
    model, reference = pwp.Transmission(theirs, 500.0), pwp.Transmission(ours, 500.0)
    counts, layer = reference.sample(truth).mT.contiguous().mT, pwp.ADMM(model, iterations=30)
    solution = layer.solve(counts, 0.1)
    assert solution.converged.all()
    assert problems.distance(solution.image, pwp.ADMM(reference).solve(counts, 0.1).image) < 0.15

    def error(mu):
        return (layer(counts, mu) - truth).square().sum()

    mu = torch.tensor(0.3, requires_grad=True)
    slope = float(error(0.309).detach() - error(0.291).detach()) / 0.018
    assert float(*torch.autograd.grad(error(mu), mu)) == pytest.approx(slope, rel=0.05)


def test_another_size_is_refused_or_served(radon):
    if not hasattr(radon, "volume"):
        with pytest.raises(ValueError, match=r"built for \(32, 32\)"):
            interop.from_torch_radon(radon, 24, device="cpu")
        return
    y, first = torch.rand(len(ANGLES), CELLS), interop.from_torch_radon(radon, SIZE, device="cpu")
    expected = first.adjoint(y)
    assert interop.from_torch_radon(radon, (20, 24), device="cpu").adjoint(y).shape == (20, 24)
    assert torch.equal(first.adjoint(y), expected)
