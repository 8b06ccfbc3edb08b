import pytest
import scipy.sparse.linalg
import torch

import torchpwp as pwp
from tests import problems
from torchpwp import interop
from torchpwp.testing import check_operator

SHAPE = (8, 8)


def blur(*samples):
    return pwp.Blur(torch.rand(*samples, 3, 4), ndim=2)


def in_float32():
    matrix = scipy.sparse.linalg.aslinearoperator(torch.rand(5, 64).numpy())
    return interop.from_scipy(matrix, SHAPE, (5,))


OURS = {
    "identity": pwp.Identity,
    "blur": blur,
    "periodic blur": lambda: pwp.Blur(torch.rand(3, 3), "periodic"),
    "blur per sample": lambda: blur(3),
    "product per sample": lambda: pwp.Bin(2) @ blur(2, 3),
    "sum": lambda: 2 * blur() + pwp.Identity(),
    "stack": lambda: pwp.Stack([blur(), blur()]),
    "matrix": lambda: pwp.Matrix(torch.rand(10, 64), SHAPE, (10,)),
    "fan": lambda: pwp.Radon(problems.fan(8, 6)),
    "cone": lambda: pwp.Radon(problems.cone(8, 6)),
    "float32 only": in_float32,
}


@pytest.mark.parametrize("name", OURS)
def test_our_operators_pass_and_fail_once_their_adjoint_is_scaled(name):
    operator = OURS[name]()
    shape = operator.scan_geometry().image_shape if name == "cone" else SHAPE
    check_operator(operator, shape)
    exact = operator.adjoint
    operator.adjoint = lambda y: 1.01 * exact(y)
    with pytest.raises(AssertionError, match=r"^adjoint"):
        check_operator(operator, shape)


def leak(x):
    return x + x.flip(0) if x.ndim > 2 else x


@pytest.mark.parametrize(
    ("forward", "adjoint", "samples", "failed"),
    [
        (lambda x: x + 1, lambda y: y, (), "linearity"),
        (torch.relu, lambda y: y, (), "linearity"),
        (torch.zeros_like, torch.zeros_like, (), "linearity"),
        (lambda x: x.roll(1, -1), lambda y: y.roll(1, -1), (), "adjoint"),
        (lambda x: x[..., :4], lambda y: y, (), "adjoint"),
        (lambda x: x.flip(0), lambda y: y.flip(0), (), "batches"),
        (lambda x: x.reshape(8, 8), lambda y: y, (), "batches"),
        (leak, leak, (2,), "batches"),
        (torch.detach, lambda y: y, (), "gradients"),
        (lambda x: x, lambda y: (y + y.detach()) / 2, (), "gradients"),
    ],
)
def test_a_fault_is_named(forward, adjoint, samples, failed):
    members = {"forward": staticmethod(forward), "adjoint": staticmethod(adjoint)}
    operator = type("Faulty", (pwp.LinearOperator,), members | {"per_sample_shape": samples})()
    with pytest.raises(AssertionError, match=f"^{failed}: "):
        check_operator(operator, SHAPE)


def test_a_shape_that_does_not_fit_is_the_callers_mistake():
    with pytest.raises(ValueError, match="image_ndim is 2"):
        check_operator(pwp.Identity(), (4, 4, 4))
