"""An exposure or a flux of zero masks its pixel."""

import numpy as np
import pytest
import torch

import torchpwp as pwp
from tests import problems

BLUR = pwp.Blur(pwp.gaussian_psf(5, 1.0))
SCAN = pwp.ParallelBeam((16, 16), np.arange(12) * np.pi / 12, 16)
LIVE = torch.arange(16) % 7 != 3
TRUTH = 0.2 + problems.camera(16)


class Saturating(pwp.CountModel):
    def response(self, projected):
        return projected / (1 + projected / 10)


MODELS = {
    "blur": lambda scale, **others: pwp.Emission(BLUR, exposure=scale, **others),
    "pet": lambda scale, **others: pwp.Emission(pwp.Radon(SCAN), exposure=scale, **others),
    "ct": lambda scale, **others: pwp.Transmission(0.1 * pwp.Radon(SCAN), scale, **others),
    "response": lambda scale, **others: Saturating(BLUR, exposure=scale, **others),
}


def problem(kind):
    """Counts with NaN in the gaps, a model with no exposure there, and one with a mask."""
    gaps = MODELS[kind](40.0 * LIVE, background=0.5)
    masked = MODELS[kind](torch.full((16,), 40.0), background=0.5, mask=LIVE)
    return gaps.sample(TRUTH).where(LIVE, torch.nan), gaps, masked


@pytest.mark.parametrize("kind", MODELS)
def test_a_layer_gives_the_image_and_the_gradients_of_a_mask(kind):
    counts, *models = problem(kind)
    found = []
    for model in models:
        y = counts.clone().requires_grad_()
        image = pwp.ADMM(model, iterations=5)(y)
        found.append((image, *torch.autograd.grad(image.square().sum(), y)))
    torch.testing.assert_close(*found)
    assert torch.equal(models[0].mask, LIVE)
    assert (models[0](TRUTH)[:, ~LIVE] == 0.5).all()


@pytest.mark.parametrize(("kind", "prior"), [("pet", "tv"), ("ct", "tv"), ("blur", "network")])
def test_reconstruct_gives_the_image_of_a_mask(kind, prior):
    counts, *models = problem(kind)
    torch.testing.assert_close(*(pwp.reconstruct(counts, model, prior).image for model in models))


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_the_exposures_unit_does_not_matter(unit):
    counts, model, _ = problem("pet")
    scaled = MODELS["pet"](unit * model.exposure, background=0.5)
    image = pwp.ADMM(model, mu=1.0, iterations=5)(counts)
    assert (
        problems.distance(unit * pwp.ADMM(scaled, mu=1 / unit, iterations=5)(counts), image) < 1e-3
    )


@pytest.mark.parametrize("kind", ["blur", "ct"])
def test_the_gradient_in_the_exposure_is_that_of_finite_differences(kind):
    counts = problem(kind)[0].double()

    def image(scale):
        return pwp.ADMM(MODELS[kind](scale * LIVE, background=0.5), iterations=3)(counts)

    scale = torch.linspace(30, 50, 16, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(image, scale, fast_mode=True)


def test_the_mask_follows_the_exposure_and_keeps_the_given_one():
    rows = torch.arange(16)[:, None] > 0
    model = pwp.Emission(BLUR, exposure=torch.ones(16), mask=rows)
    model.load_state_dict(model.state_dict() | {"exposure": 1.0 * LIVE})
    assert torch.equal(model.mask, rows & LIVE)
    model.exposure = torch.ones(16)
    assert torch.equal(model.mask, rows)


@pytest.mark.slow
def test_an_exported_layer_masks_too():
    counts, model, _ = problem("blur")
    model.mask = torch.arange(16)[:, None] > 0
    layer = pwp.ADMM(model, iterations=2)
    exported = torch.export.export(layer, (counts,)).module()
    assert problems.distance(exported(counts), layer(counts)) < 1e-4


def test_training_takes_the_steps_of_a_mask():
    counts, *models = problem("blur")
    losses = []
    for model in models:
        torch.manual_seed(0)
        given = {"steps": 2, "batch_size": 2, "iterations": 2}
        losses.append(pwp.train(counts.expand(3, 16, 16), model, pwp.FilterBank(), **given).losses)
    assert np.isfinite(losses).all()
    np.testing.assert_allclose(*losses, rtol=1e-4)


def test_training_takes_no_crop_that_lies_wholly_in_a_gap():
    model = pwp.Emission(BLUR, exposure=20.0 * (torch.arange(48) >= 30))
    counts = model.sample(problems.camera(48).expand(3, 48, 48))
    given = {"steps": 2, "crop": 16, "batch_size": 4, "iterations": 2}
    training = pwp.train(counts, model, pwp.FilterBank(), **given)
    assert np.isfinite([*training.losses, *training.validation.values()]).all()


def test_ct_masks_the_cells_that_have_no_flux():
    counts = problem("ct")[1].sample(TRUTH)
    given = {"geometry": SCAN, "mu": 1.0, "calibrate": False}
    result = pwp.ct(counts, flux=40.0 * LIVE.expand(12, 16), **given)
    assert "masked-unexposed" in [found.code for found in result.diagnostics]
    masked = pwp.ct(counts, flux=40.0, mask=LIVE.expand(12, 16), **given)
    np.testing.assert_allclose(result.image, masked.image, atol=1e-4)


def test_a_sample_with_no_exposure_at_all_is_named():
    model = pwp.Emission(BLUR, exposure=torch.tensor([1.0, 0.0]).reshape(2, 1, 1))
    with pytest.raises(ValueError, match=r"no pixel to fit.*exposure must not be 0"):
        pwp.ADMM(model)(torch.ones(2, 8, 8))
