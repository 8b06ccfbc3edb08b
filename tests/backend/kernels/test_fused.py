import dataclasses
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import torchpwp as pwp
from tests import problems
from torchpwp._backend.kernels import dispatch, spectral
from torchpwp.solvers import backward


@pytest.fixture
def many_threads(monkeypatch):
    """Split even tiny jobs, so that every seam between ranges is exercised."""
    before = torch.get_num_threads()
    monkeypatch.setattr(dispatch, "_WORK_PER_THREAD", 1)
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def image_and_gradients(layer, counts, kernels):
    counts = counts.clone().requires_grad_()
    mu = torch.linspace(1, 4, len(counts), dtype=counts.dtype, requires_grad=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHPWP_KERNELS", kernels)
        image = layer(counts, mu)
        weights = torch.arange(image.numel()).sin().reshape(image.shape)
        return image, *torch.autograd.grad((image * weights).sum(), (counts, mu))


@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 19), st.integers(1, 19)),
    boundary=st.sampled_from(["reflect", "periodic"]),
    level=st.sampled_from([0.5, 30.0]),
    weighted=st.booleans(),
)
def test_fused_steps_equal_the_plain_ones(shape, boundary, level, weighted):
    torch.manual_seed(0)
    psf = torch.rand(min(shape[1], 6), min(shape[2], 3), dtype=torch.float64)
    exposure = 1 + torch.rand(shape[0], 1, 1)
    model = pwp.Emission(pwp.Blur(psf, boundary), background=0.1, exposure=exposure)
    counts = torch.poisson(level * torch.rand(shape, dtype=torch.float64)) + 0.1 * torch.rand(shape)
    weights = (2 * torch.rand(shape) - 0.3).clamp_min(0) if weighted else None
    layer = pwp.ADMM(model, pwp.TotalVariation(weights), iterations=7)
    found, expected = (image_and_gradients(layer, counts, kernels) for kernels in "10")
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("pool", ["openmp", "python"])
@pytest.mark.parametrize("kind", ["reflect", "periodic", "ct"])
def test_threads_change_nothing(many_threads, monkeypatch, kind, pool):
    if pool == "python":
        monkeypatch.setattr(dispatch, "_openmp_parallel", lambda: None)
    model, counts, _ = problems.small(kind)
    layer, batch = pwp.ADMM(model, iterations=7), torch.stack([counts, 3 * counts])
    found, expected = (image_and_gradients(layer, batch, kernels) for kernels in "10")
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("large", [0, 1 << 21])
@pytest.mark.parametrize("shape", [(2, 7, 6), (1, 1, 1), (2, 4, 5, 7), (3, 1, 6, 2)])
def test_the_transforms_are_those_of_numpy(many_threads, monkeypatch, shape, large):
    monkeypatch.setattr(spectral, "_LARGE", large)
    monkeypatch.setattr(spectral, "_AT_ONCE", 20)
    x, axes = torch.rand(shape, dtype=torch.float64), range(1, len(shape))
    spectrum = spectral.rfftn(x)
    np.testing.assert_allclose(spectrum.numpy(), np.fft.rfftn(x.numpy(), axes=axes), atol=1e-12)
    torch.testing.assert_close(spectral.irfftn(spectrum, x), x)


@pytest.mark.parametrize("kind", ["reflect", "periodic"])
def test_the_ways_of_large_images_change_nothing(many_threads, monkeypatch, kind):
    model, counts, _ = problems.small(kind)
    layer, batch = pwp.ADMM(model, iterations=7), torch.stack([counts, 3 * counts])
    expected, solved = image_and_gradients(layer, batch, "1"), layer.solve(batch).image
    monkeypatch.setattr(spectral, "_LARGE", 0)
    monkeypatch.setattr(spectral, "_AT_ONCE", 40)
    monkeypatch.setattr(dispatch, "_WORTH_RECYCLING", 0)
    torch.testing.assert_close(image_and_gradients(layer, batch, "1"), expected)
    torch.testing.assert_close(layer.solve(batch).image, solved)


@torch.no_grad()
def test_a_block_is_recycled_only_once_nothing_holds_it():
    like = torch.empty(1024, 1024)
    with dispatch.recycling():
        held = dispatch.blank(like)[3:].numpy()
        address, other = held.ctypes.data, dispatch.blank(like)
        assert other[3:].data_ptr() != address
        del held
        assert dispatch.blank(like)[3:].data_ptr() == address


@pytest.mark.parametrize("make", [problems.deblurring, problems.ct])
def test_float32_results_agree_to_rounding(make):
    model, counts, _ = make()
    layer = pwp.ADMM(model, iterations=30)
    found, expected = (image_and_gradients(layer, counts[None], kernels)[0] for kernels in "10")
    assert problems.distance(found, expected) < 1e-5


@pytest.mark.parametrize(("flux", "background"), [(5.0, 0.0), (300.0, 20.0), (1e5, 0.0)])
def test_the_gradients_of_transmission_in_float32_are_those_of_float64(flux, background):
    radon = pwp.Radon(problems.fan(20, 12))
    mask = torch.rand(radon.geometry.sinogram_shape) > 0.1
    model = pwp.Transmission(radon, flux, background=background, mask=mask)
    counts = model.sample(0.3 * torch.rand(2, 20, 20)) + 0.5
    layer = pwp.ADMM(model, iterations=7)
    found = image_and_gradients(layer, counts, "1")
    for ours, exact in zip(found, image_and_gradients(layer, counts.double(), "0"), strict=True):
        assert problems.distance(ours.double(), exact) < 2e-3


def test_a_batch_iterated_in_parts_gives_the_same_images(monkeypatch):
    model, counts, _ = problems.small("reflect")
    model = pwp.Emission(model.operator, background=torch.linspace(0.1, 1, 5)[:, None, None])
    layer, batch = pwp.ADMM(model, iterations=7), torch.stack([k * counts for k in range(1, 6)])
    expected = layer(batch, torch.arange(1.0, 6))
    two_samples = 2 * counts.numel() // torch.get_num_threads() + 1
    monkeypatch.setattr(backward, "_CACHED_PIXELS_PER_THREAD", two_samples)
    with torch.no_grad():
        torch.testing.assert_close(layer(batch, torch.arange(1.0, 6)), expected)


@pytest.mark.parametrize(("batch", "size", "offset"), [(2, 100, 0.0), (1, 140, 0.3)])
def test_threads_share_the_strips_of_a_projection(many_threads, monkeypatch, batch, size, offset):
    radon = pwp.Radon(dataclasses.replace(problems.fan(size, 13), detector_offset=offset))
    x, y = torch.rand(batch, size, size), torch.rand(batch, *radon.geometry.sinogram_shape)
    found = radon(x), radon.adjoint(y)
    monkeypatch.setenv("TORCHPWP_KERNELS", "0")
    torch.testing.assert_close(found, (radon(x), radon.adjoint(y)))


@pytest.mark.parametrize("kind", ["reflect", "periodic"])
def test_the_allocator_of_large_images_changes_nothing(monkeypatch, kind):
    monkeypatch.setattr(dispatch, "_WORTH_RECYCLING", 0)
    model, counts, _ = problems.small(kind)
    layer = pwp.ADMM(model, iterations=7)
    found, expected = (image_and_gradients(layer, counts[None], kernels) for kernels in "10")
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-7)


def test_an_error_in_a_thread_reaches_the_caller(many_threads):
    with pytest.raises(ZeroDivisionError):
        dispatch.run_ranges(lambda start, stop: 1 / start, 9, 9)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its workers")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_data_loader_workers_run_after_the_threads_have(many_threads):
    model, counts, _ = problems.ct(size=24, views=16)
    layer = pwp.ADMM(model, iterations=3).requires_grad_(False)
    expected = layer(counts)
    loader = DataLoader(
        [counts] * 2,
        None,
        num_workers=2,
        collate_fn=layer,
        timeout=120,
        multiprocessing_context="fork",
    )
    torch.testing.assert_close(list(loader), [expected] * 2)


@given(
    shape=st.lists(st.integers(1, 11), min_size=2, max_size=3),
    boundary=st.sampled_from(["reflect", "periodic"]),
    gaussian=st.booleans(),
    maps=st.booleans(),
)
def test_kernels_for_volumes_and_maps_equal_the_plain_steps(shape, boundary, gaussian, maps):
    torch.manual_seed(0)
    sizes = tuple(min(size - 1 + size % 2, 5) for size in shape)
    psf = pwp.gaussian_psf(sizes, 0.8) if gaussian else torch.rand(sizes)
    physics = {"exposure": 1 + torch.rand(shape), "background": 0.1 + torch.rand(1, shape[-1])}
    physics["mask"] = (torch.arange(np.prod(shape)) % 7 != 3).view(shape)
    model = pwp.Emission(pwp.Blur(psf, boundary), **physics if maps else {})
    counts = torch.poisson(9 * torch.rand(2, *shape)) + 0.1
    layer = pwp.ADMM(model, pwp.TotalVariation(spacing=(2, 1, 1)[: len(shape)]), iterations=6)
    found, expected = (image_and_gradients(layer.double(), counts.double(), k) for k in "10")
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)


@given(
    shape=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    cells=st.integers(1, 90),
    size=st.sampled_from([1.0, 0.9, 1.3]),
    offset=st.sampled_from([0.0, 0.5, -7.3]),
)
def test_a_lone_parallel_slice_projects_as_the_plain_code(shape, cells, size, offset):
    angles = [0, np.pi / 4, np.pi / 2, 1e-4, *np.random.default_rng(cells).uniform(-3, 3, 9)]
    radon = pwp.Radon(
        pwp.ParallelBeam(shape, angles, cells, detector_size=size, detector_offset=offset)
    )
    x, y = torch.rand(shape), torch.rand(len(angles), cells)
    found = radon(x), radon.adjoint(y)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHPWP_KERNELS", "0")
        expected = radon(x.double()).float(), radon.adjoint(y.double()).float()
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=5e-3)


@pytest.mark.parametrize("background", [0.0, 3.0])
def test_the_transmission_kernel_is_as_exact_as_single_precision(background):
    t, old = 8 * torch.rand(4, 50, 37) - 1, torch.randn(4, 50, 37)
    flux, mask = 10 ** (6 * torch.rand(50, 37)), torch.rand(50, 37) > 0.1
    model = pwp.Transmission(pwp.Identity(), flux, background=background, mask=mask)
    counts, mu, beta = (
        model.sample((t + 0.3 * old.flip(0)).abs()),
        *10 ** (4 * torch.rand(2, 4) - 3),
    )
    found, exact = (
        model.likelihood_of(counts.to(dtype)).update(*(v.to(dtype) for v in (t, old, mu, beta)))[1]
        for dtype in (torch.float32, torch.float64)
    )
    assert ((found - exact).abs() / (beta[:, None, None] + old.abs())).max() < 3e-5
