import re

import numpy as np
import pytest
import torch

import torchpwp as pwp
from experiments import cases
from tests import problems
from torchpwp.criteria.checks.diagnosis import diagnose
from torchpwp.models.base import CountModel
from torchpwp.solvers.assembly import build_problem


def warnings(counts, model):
    return " ".join(pwp.reconstruct(counts, model).warnings)


@pytest.mark.parametrize("level", [1.5, 30.0, 1000.0])
@pytest.mark.parametrize("image", [problems.camera, problems.phantom])
@pytest.mark.parametrize("operator", [pwp.Identity(), pwp.Blur(pwp.gaussian_psf(5, 1.0))])
def test_quiet_on_well_modelled_counts(operator, image, level):
    model = pwp.Emission(operator, background=2e-3)
    assert warnings(model.sample(level * image(96)), model) == ""


@pytest.mark.slow
def test_a_wrong_psf_is_named():
    _, counts, _ = problems.deblurring(500.0)
    assert "wrong PSF" in warnings(counts, pwp.Emission(pwp.Blur(pwp.gaussian_psf(21, 3.5))))


def test_a_wrong_geometry_is_named():
    _, counts, _ = problems.ct(1000.0)
    shifted = pwp.Transmission(pwp.Radon(problems.fan(detector_offset=1.5)), 1000.0)
    assert "geometry" in warnings(counts, shifted)


@pytest.mark.parametrize("gain", [0.3, 2.5])
def test_a_wrong_gain_is_named(gain):
    model, counts, _ = problems.deblurring(50.0, 96)
    assert "wrong gain" in warnings(gain * counts, model)


def test_correlated_noise_is_named():
    model, counts, _ = problems.deblurring(50.0)
    assert "correlated noise" in warnings(pwp.Blur(pwp.gaussian_psf(5, 0.7))(counts), model)


@pytest.mark.slow
def test_hot_pixels_are_named_and_a_mask_cures_them():
    model, counts, _ = problems.deblurring()
    counts[10, 20], counts[40, 33] = 3000, 2000
    assert "hot pixels" in warnings(counts, model)
    assert warnings(counts, pwp.Emission(model.operator, mask=counts < 1000)) == ""


@pytest.mark.parametrize(("sigma", "dead", "named"), [(1.0, 1, True), (0, 1, False), (0, 5, True)])
def test_dead_pixels_are_named_unless_the_scene_could_hold_them(sigma, dead, named):
    model = pwp.Emission(pwp.Blur(pwp.gaussian_psf(5, sigma)) if sigma else pwp.Identity())
    counts = model.sample(200 + 200 * problems.phantom())
    counts[30, 10 : 10 + 9 * dead : 9] = 0
    assert ("dead pixels" in warnings(counts, model)) == named


def test_the_plot_shows_the_chosen_sample():
    model, counts, _ = problems.deblurring(size=32)
    selection = pwp.reconstruct(torch.stack([counts, counts.T]), model)
    panels = {axes.get_title().split(",")[0]: axes for axes in selection.plot(1).axes}
    assert (panels["Result"].images[0].get_array() == selection.image[1].numpy()).all()
    assert panels["Whiteness W(μ)"].lines[0].get_ydata().tolist() == selection.scores[1].tolist()
    assert panels["Residual autocorrelation"].images[0].get_array().max() == 1
    assert "Standardized residual" in panels


@pytest.mark.parametrize("sigma", [0, 0.7])
@pytest.mark.parametrize("flux", [1500, 1e5])
def test_one_bright_source_is_no_flaw(sigma, flux):
    truth = torch.full((40, 50), 0.1)
    truth[20, 24] += flux
    model = pwp.Emission(pwp.Blur(pwp.gaussian_psf(9, sigma)) if sigma else pwp.Identity())
    assert warnings(model.sample(truth), model) == ""


@pytest.mark.parametrize("peak", [5, 1000])
def test_the_satellite_under_its_true_model_is_no_flaw(peak):
    model = pwp.Emission(pwp.Identity())
    truth = peak * np.load(problems.data_file("satellite/satellite.npy"))
    assert warnings(model.sample(truth), model) == ""


def test_a_patch_of_speckle_is_no_flaw():
    model, truth = pwp.Emission(pwp.Identity()), 600 * problems.camera(96)
    truth[30:60, 30:60] = 300 * (torch.rand(30, 30) < 0.3)
    assert "hot pixels" not in warnings(model.sample(truth), model)


def test_a_pedestal_and_read_noise_are_told_from_a_gain():
    model, counts, _ = problems.deblurring(40.0, 128)
    assert re.search(
        r"cause is too low an offset: try raising it by (9|1[01])", warnings(counts + 10, model)
    )
    noisy = counts + 3 * torch.randn_like(counts) + 9
    known = pwp.Emission(model.operator, read_noise=1e-3)
    assert re.search(
        r"cause is read noise: try read_noise=(2\.[7-9]|3)", warnings(noisy - 9, known)
    )


def test_a_batch_hears_each_warning_once():
    model, counts, _ = problems.deblurring(50.0)
    gains = torch.tensor([3, 3.5, 4, 1, 3])[:, None, None]
    (warning,) = pwp.reconstruct(gains * counts, model).warnings
    assert warning.startswith("samples 0-2, 4: the noise's variance")


class DeadTime(CountModel):
    def response(self, projected):
        return projected / (1 + projected / 1e5)


def diagnosed(counts, model, image):
    problem = build_problem(model.operator, model.likelihood_of(counts), pwp.TotalVariation(), ())
    return diagnose(problem, image[None]).warnings


def test_unblurred_stars_under_a_users_model_are_no_hot_pixels():
    truth = torch.full((64, 64), 5.0)
    truth[8::16, 8::16] = 2000
    model = DeadTime(pwp.Identity())
    assert diagnosed(model.sample(truth), model, truth) == []


def test_a_wrong_gain_is_named_under_a_users_model():
    model, truth = DeadTime(pwp.Blur(pwp.gaussian_psf(9, 1.5))), 20 + 50 * problems.phantom(96)
    (found,) = diagnosed(3 * model.sample(truth), model, 3 * truth)
    assert found.code == "noise-level"
    assert found.values["gain"] == pytest.approx(3, rel=0.15)


def test_a_misfit_under_a_users_model_blames_no_scan():
    truth = 300 * problems.phantom()
    counts = DeadTime(pwp.Identity()).sample(truth + 1)
    (found,) = diagnosed(counts, DeadTime(pwp.Identity(), background=60.0), truth)
    assert "a wrong response" in found.message


@pytest.mark.parametrize("seed", range(4))
def test_a_gain_is_measured_on_a_picture_with_few_plain_blocks(seed):
    model, truth = pwp.Emission(pwp.Identity()), 60 * cases.picture("coins", size=128)
    counts = 3 * model.sample(truth, torch.Generator().manual_seed(seed))
    (found,) = [d for d in pwp.reconstruct(counts, model).diagnostics if d.code == "noise-level"]
    assert found.values["gain"] == pytest.approx(3, rel=0.15)
