"""Pickles name the module of each class, so those names are part of a stored format."""

import pytest
import torch

import torchpwp as pwp
from tests import problems

LAYERS = ["blur", "trained psf", "identity", "weight network", "filter bank", "denoiser"]
LAYERS += ["matrix", "parallel", "fan"]


@pytest.fixture(scope="module")
def stored():
    return torch.load(problems.ROOT / "tests/fixtures/layers_v1.pt", weights_only=False)


@pytest.mark.parametrize("name", LAYERS)
def test_a_pickled_layer_gives_the_image_that_it_gave(stored, name):
    layer, counts, image = stored["layers"][name]
    assert type(layer) is pwp.ADMM
    assert problems.distance(layer(counts), image) < 1e-4
    assert "iterations=6" in repr(layer)
    layer.load_state_dict(layer.state_dict())


def test_pickled_results_still_serve(stored):
    layer, counts, _ = stored["layers"]["blur"]
    assert layer.solve(counts, state=stored["solution"].state).iterations.tolist() == [10, 10]
    assert stored["selection"].plot(1).axes
    assert stored["loss"](layer.model(stored["selection"].image), counts, layer.model.mask) > 2
