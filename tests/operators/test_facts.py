"""What an operator states of itself, and what probing finds when it states nothing."""

import ast
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpwp as pwp
from tests import problems
from tests.problems import distance
from torchpwp.testing import check_operator

SCAN = pwp.ParallelBeam((24, 24), np.arange(20) * math.pi / 10, 24)
WIDER = pwp.ParallelBeam((30, 30), SCAN.angles, 24)
SHAPE = (24, 28)


class Wrapped(pwp.LinearOperator):
    """Only `forward` is written."""

    def __init__(self, inner, after=lambda data: data, before=lambda image: image):
        super().__init__()
        self.inner, self.after, self.before = inner, after, before

    def forward(self, x):
        return self.after(self.inner(self.before(x)))


class Plain(pwp.Radon):
    pass


class Weighted(pwp.Radon):
    def forward(self, x):
        return super().forward(x) * torch.linspace(0.6, 1, 24)


def blur(sigma=1.0):
    return pwp.Blur(pwp.gaussian_psf(5, sigma))


def varying():
    return Wrapped(blur(), before=lambda x: x * torch.linspace(0.2, 1, x.shape[-1]))


SCANS = {
    "subclass": lambda scan: Plain(scan),
    "weighted subclass": lambda scan: Weighted(scan),
    "multiple": lambda scan: 3 * pwp.Radon(scan),
    "blurred detector": lambda scan: pwp.Blur(pwp.gaussian_psf((1, 3), 0.6)) @ pwp.Radon(scan),
    "blurred image": lambda scan: pwp.Radon(scan) @ blur(),
    "sum": lambda scan: pwp.Radon(scan) + 0.5 * pwp.Radon(scan),
    "wrapper": lambda scan: Wrapped(pwp.Radon(scan)),
}


@pytest.mark.parametrize("name", SCANS)
def test_a_scans_facts_are_passed_on(name):
    operator, x = SCANS[name](SCAN), torch.rand(30, 30)
    assert operator.scan_geometry() == SCAN
    assert operator.folds().tolist() == 2 * list(range(10))
    assert distance(operator.with_geometry(WIDER)(x), SCANS[name](WIDER)(x)) < 1e-6
    assert operator.scan_geometry() == SCAN
    assert operator.convolution_kernel(SCAN.image_shape) is None


@pytest.mark.parametrize(
    "operator",
    [
        blur(),
        pwp.Bin(2) @ pwp.Radon(SCAN),
        pwp.Stack([pwp.Radon(SCAN)] * 2),
        Wrapped(pwp.Radon(SCAN), after=lambda data: data.flip(-1)),
        Wrapped(pwp.Radon(SCAN), before=lambda image: image.mT),
    ],
)
def test_data_that_do_not_follow_the_scan_are_no_scan(operator):
    assert operator.scan_geometry() is None
    assert operator.folds() is None


def test_weights_of_one_shape_cannot_move_to_another_geometry():
    operator = Wrapped(pwp.Radon(SCAN), before=lambda image: image * torch.ones(24, 24))
    assert operator.scan_geometry() == SCAN
    assert operator.with_geometry(WIDER) is None


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 5]), st.sampled_from([3, 7]))
def test_probing_finds_the_psf_of_a_convolution(seed, rows, columns):
    psf = torch.rand(rows, columns, generator=torch.Generator().manual_seed(seed)) + 0.1
    psf[rows // 2, columns // 2] = 3
    for operator in Wrapped(pwp.Blur(psf)), 0.5 * pwp.Blur(2 * psf), pwp.Identity() @ pwp.Blur(psf):
        assert distance(operator.convolution_kernel(SHAPE)[0], psf) < 1e-5
    x = torch.rand(9, 11)
    assert distance(Wrapped(pwp.Blur(psf)).cropped(SHAPE)(x), pwp.Blur(psf)(x)) < 1e-5


def test_a_varying_psf_is_cropped_at_its_place():
    operator, x, window = varying(), torch.rand(SHAPE), (slice(4, 20), slice(10, 28))
    assert operator.cropped(SHAPE) is operator.convolution_kernel(SHAPE) is None
    assert operator.psf_at((9, 9), SHAPE).sum() == pytest.approx(0.2 + 0.8 * 9 / 27, rel=1e-4)
    part = operator.cropped(SHAPE, window)
    assert distance(part(x[window])[2:-2, 2:], operator(x)[window][2:-2, 2:]) < 1e-5
    check_operator(part, (16, 18))


def test_calibration_says_when_it_cannot_run():
    model, counts, _ = problems.ct(size=16, views=12)
    radon = model.operator
    foreign = pwp.interop.from_functions(radon, radon.adjoint, (16, 16))
    for calibrate in True, False:
        found = pwp.reconstruct(
            counts, pwp.Transmission(foreign, model.flux), mu=1, calibrate=calibrate
        )
        assert ("step-skipped" in [d.code for d in found.diagnostics]) == calibrate


def test_no_code_outside_their_folders_tests_the_class_of_an_operator_or_a_model():
    concrete = {"Identity", "Blur", "Radon", "Bin", "Stack", "Matrix", "Emission", "Transmission"}
    concrete |= {"ParallelBeam", "FanBeam", "ConeBeam", "EmissionLikelihood", "Product", "Scaled"}
    found = set()
    for path in (problems.ROOT / "torchpwp").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            call = node.left if isinstance(node, ast.Compare) else node
            asks = isinstance(call, ast.Call) and ast.unparse(call.func) in ("isinstance", "type")
            if asks and concrete & {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}:
                found.add(path.relative_to(problems.ROOT / "torchpwp").parts[0])
    assert found <= {"operators", "models"}
    assert "operators" in found
