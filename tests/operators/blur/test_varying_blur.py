import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import torchpwp as pwp
from tests import problems
from torchpwp.operators import varying_convolution
from torchpwp.operators.basis import Basis
from torchpwp.testing import check_operator

FEW, MANY = (2, 2, 3, 5), (3, 4, 5, 4)  # One is a sum of whole blurs, and one goes by blocks.


def by_definition(psfs, image):
    grid, total = psfs.shape[: image.ndim], 0
    for node in np.ndindex(grid):
        weights = 1
        for index, nodes, size in zip(node, grid, image.shape, strict=True):
            hat = (1 - abs(np.linspace(0, nodes - 1, size) - index)).clip(0)
            weights = np.multiply.outer(weights, hat)
        total = total + ndimage.convolve(weights * image, psfs[node], mode="reflect")
    return total


def gaussians(sigmas, size=11):
    sigmas = torch.tensor(sigmas)
    psfs = torch.stack([pwp.gaussian_psf(size, sigma) for sigma in sigmas.flatten()])
    return psfs.unflatten(0, sigmas.shape)


@pytest.mark.filterwarnings("ignore:the PSF.s peak")
@given(st.lists(st.tuples(*map(st.integers, (1, 1, 3), (5, 7, 24))), min_size=2, max_size=3))
def test_it_is_a_sum_of_scipys_convolutions_with_an_exact_adjoint(axes):
    grid, sizes, shape = zip(*axes, strict=True)
    psfs, (x, y) = torch.rand(grid + sizes).double(), torch.randn(2, *shape).double()
    blur = pwp.VaryingBlur(psfs)
    np.testing.assert_allclose(blur(x), by_definition(psfs.numpy(), x.numpy()), atol=1e-10)
    torch.testing.assert_close((blur(x) * y).sum(), (x * blur.adjoint(y)).sum())


@pytest.mark.parametrize("shape", [FEW, MANY])
def test_it_passes_the_check_of_operators_a_few_blocks_at_a_time(shape, monkeypatch):
    blur, x = pwp.VaryingBlur(torch.rand(shape)), torch.rand(40, 21)
    at_once = blur(x)
    monkeypatch.setattr(varying_convolution, "_CACHED_VALUES", 1)
    torch.testing.assert_close(blur(x), at_once)
    check_operator(blur, x.shape)
    check_operator(pwp.VaryingBlur(torch.rand(2, *shape), ndim=2), x.shape)


@pytest.mark.parametrize("shape", [FEW, MANY])
def test_each_sample_may_have_its_own_grid(shape):
    grids = torch.rand(3, *shape) ** 4
    model = pwp.Emission(pwp.VaryingBlur(grids, ndim=2))
    counts = model.sample(5 * problems.camera(16))
    together = pwp.ADMM(model, mu=2.0).solve(counts).image
    alone = pwp.ADMM(pwp.Emission(pwp.VaryingBlur(grids[2])), mu=2.0).solve(counts[2]).image
    assert problems.distance(together[2], alone) < 1e-3


@pytest.mark.parametrize("shape", [FEW, MANY])
def test_a_layers_gradient_in_the_psfs_is_that_of_finite_differences(shape):
    counts = torch.poisson(20 * problems.camera(12)).double()

    def image(psfs):
        return pwp.ADMM(pwp.Emission(pwp.VaryingBlur(psfs)), mu=2.0, iterations=3)(counts)

    psfs = (0.01 + torch.rand(shape).double() / 10).requires_grad_()
    assert torch.autograd.gradcheck(image, psfs, fast_mode=True)


def test_it_maps_over_grids():
    grids, x = torch.rand(2, *MANY), torch.rand(12, 14)
    mapped = torch.func.vmap(lambda psfs: pwp.VaryingBlur(psfs).adjoint(x))(grids)
    torch.testing.assert_close(mapped, pwp.VaryingBlur(grids, ndim=2).adjoint(x))


@pytest.mark.parametrize("place", [(0, 0), (1, 38), (15, 20), (-1, 13)])
def test_its_psf_at_a_place_is_its_response_there(place):
    blur, point = pwp.VaryingBlur(torch.rand(MANY)), torch.zeros(30, 40)
    point[place] = 1
    torch.testing.assert_close(blur.psf_at(place, (30, 40))[0], blur(point))


def test_a_crop_acts_as_the_whole_does_away_from_its_edges():
    blur, x = pwp.VaryingBlur(torch.rand(5, 6, 5, 5)), torch.rand(50, 60)
    window, inner = (slice(13, 37), slice(31, 60)), (slice(2, 20), slice(5, 29))
    crop = blur.cropped((50, 60), window)
    twice = crop.cropped((24, 29), inner)
    torch.testing.assert_close(twice(x[window][inner])[2:-2, 2:], blur(x)[window][inner][2:-2, 2:])


@pytest.mark.parametrize("sigmas", [[[0.7], [2.2]], [[1.2, 2, 1.2], [2, 2.5, 2], [1.2, 2, 1.2]]])
def test_its_bound_holds_and_is_near_that_of_its_sharpest_psf(sigmas):
    blur, basis = pwp.VaryingBlur(gaussians(sigmas).double()), Basis((20, 24), False)
    points = torch.eye(20 * 24).double().view(-1, 20, 24)
    bound = blur.gram_bound(basis, points)
    assert torch.linalg.matrix_norm(blur(basis.filter(points, bound.rsqrt())).flatten(1), 2) <= 1
    sharpest = pwp.Blur(blur.psfs[0, 0]).gram_bound(basis, points)
    assert bound.mean() < 1.3 * sharpest.mean()


def test_only_a_grid_of_equal_psfs_is_a_convolution():
    same, differing = (pwp.VaryingBlur(gaussians([[1.0, sigma]])) for sigma in (1.0, 1.05))
    torch.testing.assert_close(same.convolution_kernel((32, 32))[0], pwp.gaussian_psf(9, 1.0))
    assert differing.convolution_kernel((32, 32)) is differing.cropped((32, 32)) is None


@pytest.mark.parametrize(
    ("psfs", "message"),
    [
        (torch.ones(3, 5, 5), r"\(rows, columns, h, w\)"),
        (torch.ones(4, 2, 2, 5, 5), "give ndim=2"),
        (torch.ones(2, 2, 3, 3) * torch.tensor([1, 0])[:, None, None], r"\(0, 1\) has no positive"),
        (torch.full((2, 2, 3, 3), torch.nan), "must be finite"),
    ],
)
def test_a_bad_grid_is_named(psfs, message):
    with pytest.raises(ValueError, match=message):
        pwp.VaryingBlur(psfs)


def test_a_grid_in_an_ffts_order_warns():
    with pytest.warns(UserWarning, match="off its centre"):
        pwp.VaryingBlur(torch.fft.ifftshift(gaussians([[1.0, 1.5]]), (-2, -1)))


def test_a_pickled_crop_gives_the_data_that_it_gave():
    file = problems.ROOT / "tests/fixtures/varying_blur_v4.pt"
    blur, image, data = torch.load(file, weights_only=False).values()
    assert type(blur) is pwp.VaryingBlur
    torch.testing.assert_close(blur(image), data)
