"""A scan's calibration asks the operator for its geometry, and never for its class."""

import math

import numpy as np
import pytest
import torch

import torchpwp as pwp
from experiments import scans
from torchpwp.calibration.scan.calibrate import calibrate
from torchpwp.calibration.scan.extent import widened


class Mine(pwp.Radon):
    pass


class Weighted(pwp.LinearOperator):
    """Its weights fit only one size of image."""

    def __init__(self, radon):
        super().__init__()
        self.radon, self.weights = radon, torch.ones(radon.geometry.image_shape)
        self.image_ndim = self.data_ndim = radon.image_ndim

    def forward(self, x):
        return self.radon(x * self.weights)

    def adjoint(self, y):
        return self.radon.adjoint(y) * self.weights


@pytest.fixture(scope="module")
def cut_off():
    exact = scans.discs(np.random.default_rng(1), 48, 60, radius=0.7)
    case = scans.measured(exact, [scans.FLAWS[0]], np.random.default_rng(1))
    radon, likelihood = case.model.operator, case.model.likelihood_of(case.counts)
    return radon, likelihood, calibrate(radon, likelihood)


def codes(found):
    return [note.code for note in found.notes[0]]


@pytest.mark.parametrize(
    ("wrap", "factor"),
    [
        (lambda radon: Mine(radon.geometry), 1),
        (lambda radon: 2.0 * radon, 2),
        (lambda radon: pwp.Blur(torch.ones(1, 1)) @ radon, 1),
    ],
)
def test_a_wrapped_projector_is_calibrated_as_the_plain_one(cut_off, wrap, factor):
    radon, likelihood, plain = cut_off
    found = calibrate(wrap(radon), likelihood)
    assert codes(found) == codes(plain) == ["image-widened", "stripes"]
    assert found.margin == plain.margin > 0
    torch.testing.assert_close(found.likelihood.scale, plain.likelihood.scale, rtol=3e-3, atol=0)
    image = torch.rand(48, 48)
    padded = torch.nn.functional.pad(image, [found.margin] * 4)
    wider = widened(wrap(radon), found.margin)
    torch.testing.assert_close(wider(padded), factor * radon(image), rtol=1e-3, atol=1e-3)


def test_an_operator_that_cannot_widen_says_so_and_keeps_its_other_mends(cut_off):
    radon, likelihood, _ = cut_off
    found = calibrate(Weighted(radon), likelihood)
    assert (found.margin, codes(found)) == (0, ["step-skipped", "stripes"])
    with pytest.raises(ValueError, match="fits only its own image"):
        widened(Weighted(radon), 3)


def test_a_cone_is_lengthened_only_if_its_operator_can_follow():
    angles = np.arange(24) * math.pi / 12
    distances = {"source_distance": 60, "detector_distance": 0}
    radon = pwp.Radon(pwp.ConeBeam((6, 16, 16), angles, (10, 24), **distances))
    long = pwp.Radon(pwp.ConeBeam((20, 16, 16), angles, (10, 24), **distances))
    counts = pwp.Transmission(long, 1000.0).sample(torch.full((20, 16, 16), 0.03))
    likelihood = pwp.Transmission(radon, 1000.0).likelihood_of(counts)
    assert min(calibrate(2.0 * radon, likelihood).planes) > 0
    fixed = calibrate(Weighted(radon), likelihood)
    assert fixed.planes == (0, 0)
    assert "step-skipped" in codes(fixed)
    assert "volume-lengthened" not in codes(fixed)


def test_what_is_no_scan_is_refused():
    likelihood = pwp.Transmission(pwp.Identity(), 100.0).likelihood_of(torch.ones(16, 16))
    with pytest.raises(ValueError, match=r"Identity.scan_geometry\(\) is None"):
        calibrate(pwp.Identity(), likelihood)
