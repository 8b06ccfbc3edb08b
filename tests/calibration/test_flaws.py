import math

import numpy as np
import pytest
import torch

import torchpwp as pwp
from experiments import scans
from tests import problems
from tests.problems import distance, snr
from torchpwp.calibration.scan import sinogram
from torchpwp.calibration.scan.axis import find_axis

NOTED = ["stripes", "stripes", "flickers", "went from", "was 1.1 times", "masked"]


def solved(case, **options):
    return pwp.reconstruct(case.counts, case.model, tol=3e-3, **options)


def scan(flaws=(), seed=1, **shape):
    exact = scans.discs(np.random.default_rng(seed), 64, 90, **shape)
    return scans.measured(exact, list(flaws), np.random.default_rng(seed))


@pytest.fixture(scope="module")
def clean():
    return snr(solved(scan()).image, scan().truth)


@pytest.mark.parametrize(("flaw", "words"), list(zip(scans.FLAWS, NOTED, strict=True)))
def test_a_flaw_is_mended_and_named(clean, flaw, words):
    case = scan([flaw])
    found = solved(case)
    assert snr(found.image, case.truth) > clean - 2.5
    assert words in " ".join(found.notes)
    assert found.warnings == []


@pytest.mark.parametrize("flux", [3.0, 100.0, 5000.0])
@pytest.mark.parametrize("image", [problems.phantom, lambda: 0.3 * problems.camera()])
def test_a_clean_scan_is_left_alone(flux, image):
    model = problems.ct(flux)[0]
    counts = model.sample(image())
    found, plain = (pwp.reconstruct(counts, model, mu=0.3, calibrate=c) for c in (True, False))
    assert found.notes == ()
    assert torch.equal(found.image, plain.image)


def test_a_disc_on_the_axis_survives_stripes():
    radius = torch.hypot(*torch.meshgrid(*[torch.arange(65.0) - 32] * 2, indexing="ij"))
    truth = 0.015 * (radius < 27) + 0.02 * (radius < 12)
    radon = pwp.Radon(pwp.ParallelBeam((65, 65), np.arange(90) * math.pi / 90, 65))
    counts = pwp.Transmission(radon, 2000 * (1 + 0.02 * torch.randn(65))).sample(truth)
    image = pwp.reconstruct(counts, pwp.Transmission(radon, 2000.0)).image
    assert image[(radius > 3) & (radius < 10)].mean().item() == pytest.approx(0.035, rel=0.05)
    assert image[(radius > 14) & (radius < 25)].mean().item() == pytest.approx(0.015, rel=0.05)


def test_a_cut_off_object_keeps_its_level_and_gets_no_rim():
    case = scan(radius=0.7)
    image = solved(case).image
    rim = torch.ones(64, 64, dtype=torch.bool)
    rim[2:-2, 2:-2] = False
    assert (image / case.truth.clamp_min(1e-6)).median().item() == pytest.approx(1, abs=0.1)
    assert image[rim].mean() < 1.15 * case.truth[rim].mean()


def test_a_flawed_slice_does_not_touch_its_neighbour():
    good, bad = scan(), scan([scans.FLAWS[1], scans.FLAWS[-1]])
    both = pwp.reconstruct(torch.stack([good.counts, bad.counts]), good.model, tol=3e-3)
    assert all(note.startswith("sample 1") for note in both.notes)
    for image, alone in zip(both.image, (good, bad), strict=True):
        assert distance(image, solved(alone).image) < 1e-2


def test_an_erratic_column_is_masked():
    case = scan()
    case.counts[20:60, 17] *= 0.6
    assert "erratic columns were masked: 17" in solved(case, mu=0.003).notes[0]


@pytest.mark.parametrize(
    "shape",
    [
        {"offset": 4.3, "radius": 0.35},
        {"offset": -3.8, "radius": 0.7},
        {"offset": 2.2, "turn": 2 * math.pi},
        {"offset": -23.4, "radius": 0.75, "turn": 2 * math.pi},
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_the_axis_is_found_under_every_flaw_at_once(shape, order):
    case = scan(scans.FLAWS, **shape)
    angles = np.array(case.model.operator.geometry.angles)[::order] - 1
    counts = case.counts.numpy()[::order].copy()
    geometry = pwp.ParallelBeam((64, 64), angles % (2 * math.pi), 64)
    axis = find_axis(case.model.likelihood_of(torch.tensor(counts)), geometry)
    # Half a turn of a cut-off object has little to go by, and may say so.
    excused = shape.get("radius") == 0.7 and not axis.is_sure
    assert axis.column == pytest.approx(31.5 - shape["offset"], abs=1 if excused else 0.5)


def test_a_scan_of_nothing_has_no_sure_axis():
    model = scan().model
    likelihood = model.likelihood_of(model.sample(torch.zeros(64, 64)))
    assert not find_axis(likelihood, model.operator.geometry).is_sure


def test_the_rim_of_a_disc_that_fills_the_detector_is_no_stripe():
    case = scan(radius=0.5)
    found = solved(case)
    assert "stripes" not in " ".join(found.notes)
    assert snr(found.image, case.truth) > snr(solved(case, calibrate=False).image, case.truth) - 0.1


def test_a_flickering_beam_is_no_noise_of_line_integrals():
    rng = np.random.default_rng(0)
    rate = 2000 * np.exp(-np.sin(np.linspace(0, math.pi, 128))) * rng.normal(1, 0.05, (120, 1))
    found = sinogram.fit_logged(-np.log(rng.poisson(rate) / 2000), np.arange(120), None)
    assert found.flux == pytest.approx(2000, rel=0.1)
