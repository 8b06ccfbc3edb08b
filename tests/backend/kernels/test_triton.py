"""On a GPU these run the kernels there, and elsewhere in Triton's interpreter."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.torch_version import TorchVersion

import torchpwp as pwp
from tests import problems
from tests.problems import distance
from torchpwp._backend.kernels.gpu import trust

pytest.importorskip("triton")
import triton

from torchpwp._backend.kernels.gpu import counts, spectral, tracing, variation

DEVICE = torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")
MODULES = counts, spectral, tracing, variation
pytestmark = pytest.mark.filterwarnings("error:the Triton")


def under(kernels, work):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHPWP_KERNELS", kernels)
        return work()


def errors(work):
    found, expected = (under(kernels, work) for kernels in ("triton", "0"))
    return [float((a - b).norm() / (b.norm() + 1e-6)) for a, b in zip(found, expected, strict=True)]


def image_and_gradients(layer, y):
    y = y.to(DEVICE).clone().requires_grad_()
    mu = torch.linspace(1, 2, len(y), device=DEVICE, requires_grad=True)
    image = layer.to(DEVICE)(y, mu)
    weights = 1 + torch.arange(image.numel(), device=DEVICE).sin().reshape(image.shape)
    return image.detach(), *torch.autograd.grad((image * weights * image).sum(), (y, mu))


@pytest.fixture
def launched(monkeypatch):
    """Those that run after the self-checks. Small blocks put seams into small images."""
    names = set()
    for module in MODULES:

        def spy(kernel, *arguments, real=module.launch, name=module.__name__, **constants):
            names.add(name.rpartition(".")[2])
            real(kernel, *arguments, **constants)

        monkeypatch.setattr(module, "launch", spy)
        monkeypatch.setattr(module, "BLOCK", 256, raising=False)
    return names


@settings(max_examples=15)
@given(
    shape=st.tuples(st.integers(1, 37), st.integers(1, 37)),
    cells=st.integers(1, 45),
    size=st.sampled_from([0.3, 1.0, 2.7]),
    offset=st.sampled_from([0.0, 0.5, -3.3]),
    source=st.sampled_from([None, 1.02, 3.0]),
)
def test_the_projector_equals_the_plain_one(shape, cells, size, offset, source):
    angles = [0, np.pi / 4, np.pi / 2, 1e-4, *np.random.default_rng(cells).uniform(-3, 3, 5)]
    scan = pwp.ParallelBeam(shape, angles, cells, detector_size=size, detector_offset=offset)
    if source is not None:
        distances = {"source_distance": source * np.hypot(*shape) / 2, "detector_distance": 4}
        scan = pwp.FanBeam(**vars(scan), **distances)
    radon = pwp.Radon(scan)
    x = torch.rand(3, 1, *shape[::-1], device=DEVICE).mT
    y = torch.rand(2, len(angles), cells, device=DEVICE)
    assert max(errors(lambda: (radon(x), radon.adjoint(y)))) < 2e-5


@pytest.mark.parametrize("seed", range(3))
def test_the_cones_projector_equals_the_plain_one(seed):
    radon = pwp.Radon(problems.random_cone(seed) if seed else problems.cone(6, 8))
    x = torch.rand(2, *radon.geometry.image_shape, device=DEVICE)
    y = torch.rand(2, *radon.geometry.sinogram_shape, device=DEVICE)
    assert 0 < max(errors(lambda: (radon(x), radon.adjoint(y)))) < 2e-5


def masked():
    maps = {"exposure": 1 + torch.rand(2, 17, 1), "background": torch.rand(21)[None]}
    return pwp.Emission(pwp.Identity(), mask=torch.rand(17, 21) > 0.2, **maps), (17, 21), None


def scan():
    geometry = pwp.FanBeam(
        (17, 21),
        np.arange(11) * 0.57,
        25,
        source_distance=40,
        detector_distance=9,
        detector_offset=0.3,
    )
    return (
        pwp.Transmission(pwp.Radon(geometry), 90 + torch.rand(25), background=2.0),
        (17, 21),
        None,
    )


def blur(boundary, shape=(17, 22), spacing=None):
    model = pwp.Emission(pwp.Blur(torch.rand((3,) * len(shape)), boundary), background=0.1)
    return model, shape, pwp.TotalVariation(spacing=spacing)


FLAT = {"counts", "variation"}
CASES = {
    "reflect": (lambda: blur("reflect"), FLAT | {"spectral"}),
    "periodic": (lambda: blur("periodic"), FLAT),
    "volume": (lambda: blur("reflect", (5, 9, 8), (2, 1, 1)), FLAT),
    "periodic volume": (lambda: blur("periodic", (4, 7, 11)), FLAT),
    "maps": (masked, FLAT | {"spectral"}),
    "fan beam": (scan, FLAT | {"spectral", "tracing"}),
}


def posed(name, **options):
    model, shape, prior = CASES[name][0]()
    y = model.sample((0.1 if name == "fan beam" else 20) * torch.rand(2, *shape)) + 0.3
    layer = pwp.ADMM(model, prior, iterations=4, **options)
    return lambda: image_and_gradients(layer, y)


@pytest.mark.parametrize("name", CASES)
def test_images_and_gradients_equal_the_plain_ones(launched, name):
    assert max(errors(posed(name))) < 1e-3
    assert launched == CASES[name][1]


@pytest.fixture
def unchecked(monkeypatch):
    monkeypatch.setattr(trust, "_passed", set())
    monkeypatch.setattr(trust, "_failed", set())


def test_the_self_check_leaves_a_checkpoint_and_the_random_state_alone(unchecked):
    work = posed("periodic", backward="checkpoint")
    before = torch.get_rng_state()
    assert max(errors(work)) < 1e-3
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("module", "function"), [(counts, "backward"), (variation, "forward"), (tracing, "project")]
)
@pytest.mark.parametrize("fault", ["wrong", "raises"])
def test_a_bad_kernel_warns_once_and_falls_back(unchecked, monkeypatch, module, function, fault):
    real = getattr(module, function)

    def spoilt(*arguments):
        if fault == "raises":
            raise RuntimeError("no such card")
        result = real(*arguments)
        return 1.01 * result if module is tracing else tuple(1.01 * own for own in result)

    monkeypatch.setattr(module, function, spoilt)
    work = posed("fan beam" if module is tracing else "periodic")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert max(errors(work) + errors(work)) < 1e-3
    assert sum("failed their self-check" in str(own.message) for own in caught) == 1


@pytest.mark.parametrize(
    ("module", "name", "when"),
    [
        (variation, "_update", {"BACKWARD": False}),
        (counts, "_update", {"BACKWARD": True}),
        (tracing, "_back_project", {}),
    ],
)
def test_a_launch_that_fails_after_the_self_check_warns_once_and_falls_back(
    monkeypatch, module, name, when
):
    monkeypatch.setattr(trust, "_failed", set())
    work = posed("fan beam" if module is tracing else "periodic", backward="checkpoint")
    expected, real = under("triton", work), getattr(module, name)

    class Refusing:
        def __getitem__(self, grid):
            def start(*arguments, **constants):
                if when.items() <= constants.items():
                    raise RuntimeError("too many resources requested for launch")
                real[grid](*arguments, **constants)

            return start

    monkeypatch.setattr(module, name, Refusing())
    with pytest.warns(UserWarning, match="failed to launch.*too many resources") as caught:
        for _ in range(2):
            assert max(map(distance, under("triton", work), expected)) < 1e-3
    assert len(caught) == 1


def test_results_repeat_exactly_under_deterministic_algorithms():
    radon, x = pwp.Radon(problems.fan(16, 12)), torch.rand(16, 16, device=DEVICE)
    work = posed("reflect")
    torch.use_deterministic_algorithms(True)  # It also fills new tensors with NaN.
    try:
        runs = [under("triton", lambda: (radon.adjoint(radon(x)), *work())) for _ in range(2)]
    finally:
        torch.use_deterministic_algorithms(False)
    assert all(map(torch.equal, *runs))
    assert distance(runs[0][0], radon.adjoint(radon(x))) < 1e-5


def test_every_kernel_compiles_to_one_binary_with_no_spill_and_no_fence(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-m", "tests.backend.kernels.compiling"],
        cwd=Path(__file__).parents[3],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    rows = [line.split() for line in done.stdout.splitlines()]
    assert (
        len({tuple(row[:2]) for row in rows})
        == (3 if TorchVersion(triton.__version__) >= "3.5" else 2) * 7
    )
    assert [row for row in rows if row[-3] != "spilled=0" or row[-1] != "fenced=0"] == []
    assert all("cone" in row[0] for row in rows if row[-2] != "atomics=0")
