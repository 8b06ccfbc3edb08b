"""Scans of exact ellipses: no harm when they are clean, line integrals, and a fan's own faults."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchpwp as pwp
from experiments import cases
from experiments.clean_scans import Ellipse, picture, sinogram
from tests import problems
from tests.problems import distance, snr
from torchpwp.reconstruction.folds import view_folds

SIZE = 64
INSERTS = [
    Ellipse(0, 27, 27, 0, 0.018),
    Ellipse(9 + 3j, 4, 4, 0, 0.04),
    Ellipse(-6 - 8j, 5, 3, 1, 0.05),
    Ellipse(-3 + 14j, 5, 5, 0, -0.012),
    Ellipse(16 - 13j, 3, 3, 0, 0.04),
]
LAYERS = [Ellipse(0, 27, 27, 0, 0.02)] + [
    Ellipse(0, r, r, 0, 0.012 * (-1) ** k) for k, r in enumerate(range(24, 3, -3))
]


def parallel(views=60, turn=math.pi):
    return pwp.ParallelBeam((SIZE, SIZE), np.arange(views) * turn / views, SIZE)


def fan(sign=1, **shifts):
    angles, distances = sign * np.arange(72) * math.pi / 36, {"source_distance": 80}
    return pwp.FanBeam(
        (SIZE, SIZE), angles, SIZE, detector_distance=80, detector_size=2.3, **distances, **shifts
    )


def counts(parts, geometry, flux, gains=1.0):
    return np.random.default_rng(0).poisson(flux * gains * np.exp(-sinogram(parts, geometry)))


def case_of(parts, geometry, flux, gains=1.0):
    y = torch.tensor(counts(parts, geometry, flux, gains)).float()
    return cases.Case(pwp.Transmission(pwp.Radon(geometry), flux), y, picture(parts, SIZE))


def codes(result):
    return {found.code for found in result.diagnostics}


def quality(result, parts=INSERTS):
    return snr(torch.as_tensor(result.image).squeeze(), picture(parts, SIZE))


def lost(result, case):
    return snr(cases.best(case, float(result.mu))[1], case.truth) - snr(result.image, case.truth)


def test_layers_about_the_axis_are_no_stripes():
    case = case_of(LAYERS, parallel(), 3000.0)
    found = pwp.reconstruct(case.counts, case.model)
    assert "stripes" not in codes(found)
    assert lost(found, case) < 1.5


def test_layers_survive_real_stripes_and_that_is_said():
    gains = np.random.default_rng(1).normal(1, 0.015, SIZE)
    case = case_of(LAYERS, parallel(), 3000.0, gains)
    found = pwp.reconstruct(case.counts, case.model)
    plain = pwp.reconstruct(case.counts, case.model, calibrate=False)
    assert {"stripes", "rings-kept"} <= codes(found)
    assert quality(found, LAYERS) > quality(plain, LAYERS)


def test_held_out_views_are_right_at_a_high_flux():
    case = case_of(INSERTS, parallel(30, 2 * math.pi), 2e5)
    found = pwp.select_mu(pwp.ADMM(case.model), case.counts, calibrate=True)
    assert "mu-by-held-out-views" in codes(found)
    assert lost(found, case) < 1


def test_held_out_views_lose_nothing_where_whiteness_is_right():
    case = case_of(INSERTS, parallel(), 300.0)
    found, papers = (pwp.reconstruct(case.counts, case.model, calibrate=c) for c in (True, False))
    assert (found.criterion, papers.criterion) == ("held-out", "whiteness")
    assert found.notes == ()
    assert quality(found) > quality(papers) - 0.1


def test_a_view_is_held_out_with_its_twin():
    case = case_of(INSERTS, parallel(60, 2 * math.pi), 300.0)
    folds = view_folds(case.model.operator, case.model.likelihood_of(case.counts))
    held = torch.stack([fold.seen.mask[0, :, 0] == 0 for fold in folds])
    assert torch.equal(held[:, :30], held[:, 30:])
    assert held.sum(1).tolist() == [10] * 3
    assert held.sum(0).max() == 1


@pytest.mark.parametrize("problem", [problems.deblurring, problems.ct])
def test_the_held_out_criterion_is_near_the_best(problem):
    case = cases.Case(*problem())
    assert lost(pwp.reconstruct(case.counts, case.model, criterion="held-out"), case) < 0.7


def test_the_held_out_criterion_keeps_to_a_grid():
    case = case_of(INSERTS, parallel(), 1000.0)
    grid = [1e-5, 4e-3, 3.0]
    found = pwp.reconstruct(case.counts, case.model, criterion="held-out", grid=grid)
    assert float(found.mu) == pytest.approx(grid[1])


@pytest.mark.parametrize("unit", [1.0, 1000.0])
def test_line_integrals_do_as_well_as_their_counts(unit):
    y, scan = counts(INSERTS, parallel(), 3000), {"geometry": parallel()}
    found = pwp.ct(-unit * np.log(y / 3000), logged=unit > 1 or None, **scan)
    (note,) = (d for d in found.diagnostics if d.code == "logged")
    assert unit > 1 or note.values["flux"] == pytest.approx(3000, rel=0.25)
    image = torch.tensor(found.image / unit).squeeze()
    assert snr(image, picture(INSERTS, SIZE)) > quality(pwp.ct(y, flux=3000, **scan)) - 1


def test_few_counts_are_not_taken_for_line_integrals():
    y = counts(INSERTS, parallel(), 4) / 1.3
    assert not {"logged", "looks-logged"} & codes(pwp.ct(y, geometry=parallel(), flux=3, mu=1))
    with pytest.raises(ValueError, match="line integrals, which have no gain"):
        pwp.ct(y, geometry=parallel(), logged=True, gain=2)


def test_a_moved_axis_projects_and_inverts_as_its_closed_form():
    geometry, truth = fan(axis_offset=3.0, detector_offset=0.7), picture(INSERTS, SIZE)
    exact = torch.tensor(sinogram(INSERTS, geometry)).float()
    assert distance(pwp.Radon(geometry)(truth), exact) < 0.02
    assert distance(pwp.Radon(replace(geometry, axis_offset=0))(truth), exact) > 0.1
    centred = pwp.Radon(fan()).fbp(sinogram(INSERTS, fan()))
    assert snr(pwp.Radon(geometry).fbp(exact), truth) > snr(centred.float(), truth) - 1


@pytest.mark.parametrize("moved", [{"axis_offset": 3.5}, {"detector_offset": -3.0}])
def test_a_moved_stage_is_told_from_a_moved_detector(moved):
    y, given = counts(INSERTS, fan(**moved), 3000), {"flux": 3000, "mu": 0.004}
    found = pwp.ct(y, geometry=fan(), center="auto", **given)
    assert ("stage-moved" in codes(found)) == ("axis_offset" in moved)
    assert quality(found) > quality(pwp.ct(y, geometry=fan(**moved), **given)) - 0.5


@pytest.mark.parametrize("sign", [1, -1])
def test_angles_of_the_wrong_sign_are_noticed(sign):
    found = pwp.ct(counts(INSERTS, fan(sign), 3000), geometry=fan(), flux=3000, mu=0.004)
    assert ("direction-reversed" in codes(found)) == (sign < 0)
    assert "direction" not in codes(found)
    model = pwp.Transmission(pwp.Radon(fan()), 3000)  # The library keeps its operator, and warns.
    kept = pwp.reconstruct(counts(INSERTS, fan(sign), 3000), model, mu=0.004)
    assert ("direction" in codes(kept)) == (sign < 0)


@pytest.mark.slow
def test_training_can_mend_its_scans():
    case = case_of(INSERTS, parallel(24), 1000.0)
    y = torch.stack([case.counts] * 3)
    y[..., 20] = 0
    losses = {False: [], True: []}
    for calibrate, seen in losses.items():
        settings = {"steps": 1, "batch_size": 1, "iterations": 10, "objective": "thinning"}
        note = lambda _, loss, seen=seen: seen.append(loss)  # noqa: E731
        pwp.train(y, case.model, calibrate=calibrate, callback=note, **settings)
    assert losses[True][0] < losses[False][0]


@pytest.mark.parametrize("flux", [0.1, 0.3])
def test_noise_alone_does_not_show_a_wrong_direction(flux):
    model = pwp.Transmission(pwp.Radon(cases.scaled_scan(64, 60)), flux)
    y = model.sample(cases.shepp_logan(64), torch.Generator().manual_seed(0))
    assert "direction" not in codes(pwp.reconstruct(y, model, mu=1.0))
