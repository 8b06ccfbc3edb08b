import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.problems import distance
from torchpwp._backend.kernels import dispatch, winograd
from torchpwp.solvers.network.unet import Convolution


@given(
    channels=st.tuples(*[st.sampled_from([1, 16, 20, 48])] * 2),
    size=st.tuples(st.integers(1, 3), st.integers(1, 30), st.integers(1, 30)),
)
def test_winograd_equals_the_direct_convolution_with_its_gradients(channels, size):
    shapes = (size[0], channels[0], *size[1:]), (channels[1], channels[0], 3, 3), (channels[1],)
    inputs = tuple(torch.randn(shape) + 1 for shape in shapes)
    leaves = [tensor.double().requires_grad_() for tensor in inputs]
    exact = torch.conv2d(*leaves, padding=1)
    grad = torch.randn(exact.shape) + 3
    expected = exact.detach(), *torch.autograd.grad(exact, leaves, grad.double())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "_WORK_PER_THREAD", 1)
        found = *winograd.forward(inputs), *winograd.backward(inputs, (grad,))
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).abs().max() < 3e-5 * (1 + theirs.abs().max())


def test_the_layer_has_second_derivatives_and_obeys_autocast(monkeypatch):
    layer, maps = Convolution(48, 20), torch.randn(2, 48, 17, 19, requires_grad=True)

    def curvature():
        (slope,) = torch.autograd.grad(layer(maps).relu_().square().sum(), maps, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), layer.weight)[0]

    assert "Fused" in str(layer(maps).grad_fn)
    with torch.autocast("cpu"):
        assert layer(maps).dtype == torch.bfloat16
    ours = curvature()
    monkeypatch.setenv("TORCHPWP_KERNELS", "0")
    assert distance(ours, curvature()) < 1e-3
