"""A denoiser that is no module."""

import copy

import pytest
import torch
from torch import nn

import torchpwp as pwp
from tests import problems


class Net(nn.Conv2d):
    def denoise(self, x):
        return self(x)


def test_a_function_and_a_method_serve_as_their_module_does():
    model, counts, _ = problems.deblurring(size=16)
    net = Net(1, 1, 3, padding=1)
    layers = [
        pwp.ADMM(model, pwp.Denoiser(d), iterations=3) for d in (net, lambda x: net(x), net.denoise)
    ]
    images = [layer(counts) for layer in layers]
    gradients = [torch.autograd.grad(image.sum(), net.weight)[0] for image in images]
    assert all(torch.equal(image, images[0]) for image in images)
    assert all(torch.equal(gradient, gradients[0]) for gradient in gradients)
    assert any(parameter is net.weight for parameter in layers[2].parameters())

    twin = copy.deepcopy(layers[2])
    nn.init.zeros_(net.weight)
    assert torch.equal(twin(counts), images[0])


def test_what_is_no_denoiser_is_named():
    for wrong in "tv", nn.Identity:
        with pytest.raises(TypeError, match=r"must be an nn\.Module or a function"):
            pwp.Denoiser(wrong)
    with pytest.raises(TypeError, match="must return a tensor, not list"):
        pwp.ADMM(pwp.Emission(pwp.Identity()), pwp.Denoiser(list_of))(torch.ones(4, 4))


def list_of(x):
    return [x]
