import pytest
import torch

import torchpwp as pwp
from tests import problems


def warnings(counts, model):
    return " ".join(pwp.reconstruct(counts, model).warnings)


@pytest.mark.parametrize("level", [1.5, 30.0, 1000.0])
@pytest.mark.parametrize("image", [problems.camera, problems.phantom])
@pytest.mark.parametrize("operator", [pwp.Identity(), pwp.Blur(pwp.gaussian_psf(5, 1.0))])
def test_quiet_on_well_modelled_counts(operator, image, level):
    model = pwp.Emission(operator, background=2e-3)
    assert warnings(model.sample(level * image(96)), model) == ""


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


def test_hot_pixels_are_named_and_a_mask_cures_them():
    model, counts, _ = problems.deblurring()
    counts[10, 20], counts[40, 33] = 3000, 2000
    assert "hot pixels" in warnings(counts, model)
    assert warnings(counts, pwp.Emission(model.operator, mask=counts < 1000)) == ""


def test_the_plot_shows_the_chosen_sample():
    model, counts, _ = problems.deblurring(size=32)
    selection = pwp.reconstruct(torch.stack([counts, counts.T]), model)
    panels = {axes.get_title().split(",")[0]: axes for axes in selection.plot(1).axes}
    assert (panels["Result"].images[0].get_array() == selection.image[1].numpy()).all()
    assert panels["Whiteness W(μ)"].lines[0].get_ydata().tolist() == selection.scores[1].tolist()
    assert panels["Residual autocorrelation"].images[0].get_array().max() == 1
    assert "Standardized residual" in panels
