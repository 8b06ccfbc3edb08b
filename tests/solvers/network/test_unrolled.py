import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpwp as pwp
from tests import problems
from tests.problems import distance, snr
from torchpwp.solvers.network import unet
from torchpwp.solvers.network import unrolled as unrolling
from torchpwp.solvers.network.levels import levelled

SHIPPED = pwp.pretrained("network").requires_grad_(False)
DENOISING = pwp.Emission(pwp.Identity())


def shaken(*arguments):
    """Small, smooth in float64, and far from the identity."""
    network = pwp.Network(*arguments or [(4, 6)]).double()
    torch.nn.init.normal_(network.last.weight, std=0.03)
    return network


def blurred(sigma, **options):
    blur = pwp.Blur(pwp.gaussian_psf(15, sigma)) if sigma else pwp.Identity()
    return pwp.Emission(blur, **options)


@pytest.mark.parametrize("kind", ["denoising", "blur", "motion", "flawed", "fan", "pet"])
def test_it_beats_tv_on_an_unseen_picture(kind):
    truth = problems.camera(96)
    flaws = {"mask": torch.rand(96, 96) > 0.1, "background": 3 * torch.rand(96)}
    model = {
        "denoising": blurred(0, exposure=10),
        "blur": pwp.Emission(1e-3 * pwp.Blur(7 * pwp.gaussian_psf(7, 1.0)), exposure=2e3),
        "motion": pwp.Emission(pwp.Blur(torch.eye(5) / 5, "periodic"), exposure=50),
        "flawed": blurred(1.0, exposure=torch.linspace(5, 50, 96), **flaws),
        "fan": pwp.Transmission(0.3 * pwp.Radon(problems.fan(96, 72)), 300.0),
        "pet": pwp.Emission(pwp.Radon(problems.fan(96, 72)), exposure=30),
    }[kind]
    counts = model.sample(truth)
    ours, tv = (pwp.reconstruct(counts, model, prior) for prior in ("network", None))
    assert snr(ours.image, truth) > snr(tv.image, truth) + 0.4
    assert (ours.warnings, float(ours.mu)) == ([], 1)
    assert distance(SHIPPED(counts, model=model), ours.image) < 1e-5


@pytest.mark.parametrize("sigma", [0, 1.0, 2.0])
def test_point_sources_keep_their_counts(sigma):
    fluxes, truth = torch.tensor([30, 300, 3e3, 3e4, 1e6]), torch.full((32, 160), 0.1)
    truth[16, 16::32] += fluxes
    counts = blurred(sigma).sample(truth)
    image = SHIPPED(counts, model=blurred(sigma))
    found, seen, true = (
        t.view(32, 5, 32)[6:27, :, 6:27].sum((0, 2)) for t in (image, counts, truth)
    )
    error = (found - seen).abs()
    # The faintest has fewer counts than its sky, whose noise it is right to leave out.
    error[0] = error[0].minimum((found - true)[0].abs())
    assert (error <= torch.maximum(0.05 * fluxes, seen.sqrt())).all()
    assert image.sum().item() == pytest.approx(counts.sum().item(), rel=0.02)


@pytest.mark.parametrize("peak", [1e4, 1e5, 1e7])
def test_it_does_no_harm_to_bright_counts(peak):
    truth = peak * problems.camera(96)
    counts = DENOISING.sample(truth)
    assert snr(SHIPPED(counts, model=DENOISING), truth) > snr(counts, truth) - 0.05


def test_a_bright_star_does_not_ring_across_the_sky():
    truth = torch.full((64, 128), 0.1)
    truth[32, 112] += 1e6
    image = SHIPPED(blurred(2.5).sample(truth), model=blurred(2.5))
    assert (image[:, :80] - 0.1).abs().max() < 0.3
    assert image[:, :80].mean().item() == pytest.approx(0.1, rel=0.15)


def test_a_gain_that_is_too_low_costs_little():
    truth = 10 * problems.camera(96)
    counts = DENOISING.sample(truth)
    right, wrong = (snr(gain * SHIPPED(counts / gain, model=DENOISING), truth) for gain in (1, 0.7))
    assert wrong > right - 1


def test_a_state_dict_brings_its_own_kind_of_stage():
    counts = DENOISING.sample(300 * problems.camera(32))
    earlier, later = pwp.Unrolled(DENOISING), pwp.pretrained("network", DENOISING)
    torch.nn.init.normal_(earlier.prior.last.weight, std=0.01)
    images = earlier(counts), later(counts)
    states = copy.deepcopy((earlier.state_dict(), later.state_dict()))
    for layer, state, image in zip((later, earlier), states, images, strict=True):
        layer.load_state_dict(state)
        assert torch.equal(layer(counts), image)
    assert (earlier.prior.tempered, later.prior.tempered) == (True, False)
    assert repr(earlier.prior) == repr(later.prior)  # A training state is matched by it.


@pytest.mark.parametrize("level", [0.05, 3.0, 100.0, 1e5])
@pytest.mark.parametrize("sigma", [0, 1.5])
def test_a_flat_field_stays_flat(sigma, level):
    image = SHIPPED(torch.poisson(torch.full((96, 96), level)), model=blurred(sigma))
    assert image.std() < (0.12 if level < 1e4 else 0.2) * level**0.5


@given(
    shape=st.tuples(st.integers(1, 20), st.integers(1, 20)),
    level=st.sampled_from([0.0, 0.01, 5.0, 1e9]),
    kind=st.sampled_from(["none", "blur", "masked", "ct"]),
)
def test_any_size_and_level_gives_a_finite_image_and_gradient(shape, level, kind):
    torch.manual_seed(0)
    mask = torch.rand(shape) > 0.7
    mask[0, 0] = True
    psf = pwp.gaussian_psf([min(size, 3) for size in shape], 1.0)
    model = {
        "none": DENOISING,
        "blur": pwp.Emission(pwp.Blur(psf), background=1.0),
        "masked": pwp.Emission(pwp.Blur(psf), mask=mask, exposure=mask * 3.0),
        "ct": pwp.Transmission(
            pwp.Radon(pwp.ParallelBeam((5, 7), np.linspace(0, 3, shape[0]), shape[1])), 50.0
        ),
    }[kind]
    counts = torch.poisson(level * torch.rand(shape) ** 8).requires_grad_()
    image = SHIPPED(counts, model=model)
    assert (image >= 0).all()
    assert torch.autograd.grad(image.sum(), counts)[0].isfinite().all()
    assert counts.any() or kind == "ct" or not image.any()


@pytest.mark.parametrize("arguments", [[(4, 4)], [(4, 4, 4), 1], [(4, 4, 4), 2]])
def test_tiles_give_the_image_of_the_whole(arguments, monkeypatch):
    layer = pwp.Unrolled(DENOISING, shaken(*arguments))
    counts = torch.poisson(9 * torch.rand(211, 259, dtype=torch.float64))
    whole = layer(counts)
    monkeypatch.setattr(unet, "_TILE", 48)
    torch.testing.assert_close(layer(counts), whole, rtol=0, atol=1e-10)


def test_a_batch_with_its_own_physics_equals_its_samples(monkeypatch):
    psfs = torch.stack([pwp.gaussian_psf(7, sigma) for sigma in (0.6, 1.0, 2.0)])
    exposures, mus = torch.tensor([3.0, 30, 300]), torch.tensor([1.0, 2, 0.5])
    model = pwp.Emission(pwp.Blur(psfs, ndim=2), exposure=exposures.view(3, 1, 1, 1))
    counts = model.sample(problems.camera(40).expand(3, 2, 40, 40))
    monkeypatch.setattr(unrolling, "_PIXELS_AT_ONCE", 4 * 40 * 40)
    for image, y, psf, exposure, mu in zip(
        SHIPPED(counts, mus, model=model), counts, psfs, exposures, mus, strict=True
    ):
        alone = SHIPPED(y, mu, model=pwp.Emission(pwp.Blur(psf), exposure=exposure))
        assert distance(image, alone) < 1e-4


@pytest.mark.parametrize("kind", ["reflect", "ct"])
def test_gradients_match_finite_differences(kind):
    plain, counts, _ = problems.small(kind)
    layer = pwp.Unrolled(None, shaken()).double()

    def image(counts, mu, sigma, scale, start):
        model = pwp.Transmission(plain.operator, 40 * scale)
        if kind != "ct":
            model = pwp.Emission(pwp.Blur(pwp.gaussian_psf(3, sigma)), exposure=scale)
        return layer(counts, mu, model=model) + layer(counts, model=model, start=start)

    inputs = [counts + 0.5, *torch.tensor([1.3, 0.8, 1.1]).double(), 1 + torch.rand(8, 9).double()]
    inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(image, inputs, fast_mode=True)


def test_a_larger_mu_smooths_less():
    counts = DENOISING.sample(10 * problems.camera())
    misfits = [distance(SHIPPED(counts, mu, model=DENOISING), counts) for mu in (0.3, 1, 3)]
    assert misfits == sorted(misfits, reverse=True)


def test_a_model_that_it_cannot_serve_names_tv():
    with pytest.raises(ValueError, match=r'no 1-D Identity.*"tv"'):
        pwp.reconstruct(torch.ones(8), pwp.Emission(pwp.Identity(ndim=1)), "network")


@pytest.mark.parametrize("operator", [pwp.Bin(2), pwp.Blur(pwp.gaussian_psf(5, 1.0))])
def test_the_same_matrix_gives_the_same_picture_whatever_its_class(operator):
    truth = 30 * problems.camera(32)
    columns = operator(torch.eye(32 * 32).reshape(-1, 32, 32))
    matrix = pwp.Matrix(columns.flatten(1).T, (32, 32), columns.shape[1:])
    counts = pwp.Emission(operator).sample(truth)
    ours, theirs = (SHIPPED(counts, model=pwp.Emission(h)) for h in (operator, matrix))
    assert distance(theirs, ours) < 1e-3


@pytest.mark.parametrize("flaw", ["gain", "psf"])
def test_it_warns_when_its_residual_does_not_fit(flaw):
    counts = blurred(1.0).sample(200 * problems.camera(96))
    wrong = (3 * counts, blurred(1.0)) if flaw == "gain" else (counts, blurred(3.5))
    assert flaw in " ".join(pwp.reconstruct(*wrong, "network").warnings).lower()


def test_it_is_stored_and_copied_like_any_prior(tmp_path):
    layer, counts = pwp.Unrolled(DENOISING, shaken().float()), torch.poisson(9 * torch.rand(9, 9))
    pwp.save_prior(layer.prior, tmp_path / "own")
    loaded = pwp.Unrolled(DENOISING, pwp.load_prior(tmp_path / "own"))
    for twin in loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        assert torch.equal(twin(counts), layer(counts))
    assert torch.equal(pwp.select_mu(layer, counts).image, layer(counts))
    assert (problems.ROOT / "checkpoints/network.safetensors").stat().st_size < 8e6


def test_misuse_is_named():
    with pytest.raises(TypeError, match="Unrolled"):
        pwp.ADMM(DENOISING, shaken())(torch.ones(4, 4))
    with pytest.raises(ValueError, match="trained strength"):
        pwp.reconstruct(torch.ones(4, 4), DENOISING, "network", criterion="risk")
    with pytest.raises(ValueError, match="did you mean 'network'"):
        pwp.reconstruct(torch.ones(4, 4), DENOISING, "netwrk")


@pytest.mark.parametrize(("flux", "left"), [(1e5, 0.0), (1.0, 0.01)])
def test_a_scans_level_is_put_right_where_the_counts_can_tell(flux, left):
    axis = torch.linspace(-1, 1, 32)
    truth = 0.05 * (torch.hypot(axis[:, None], axis) < 0.8)[None]
    model = pwp.Transmission(
        pwp.Radon(pwp.ParallelBeam((32, 32), torch.arange(30) / 9.6, 32)), flux
    )
    counts = model(truth)
    operator = model.operator.as_linear_map((32, 32), counts)
    image = levelled(operator, model.likelihood_of(counts), 1.01 * truth, False)
    assert float(image.sum() / truth.sum()) - 1 == pytest.approx(left, abs=1e-3)
