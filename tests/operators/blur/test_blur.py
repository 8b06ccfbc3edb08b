import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpwp as pwp
from tests.problems import dense
from torchpwp.operators.basis import Basis

MODES = {"reflect": "reflect", "periodic": "wrap"}


@st.composite
def blurs(draw, largest=14):
    shape = draw(st.lists(st.integers(1, largest), min_size=2, max_size=3))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    psf = rng.random([draw(st.integers(1, size)) for size in shape])
    return pwp.Blur(psf, draw(st.sampled_from(list(MODES)))), rng.standard_normal(shape)


@pytest.mark.parametrize("kernels", ["0", "1"])
@given(case=blurs())
def test_blur_is_scipys_convolution_with_an_exact_adjoint(kernels, case):
    blur, image = case
    x, y = torch.tensor(image, requires_grad=True), torch.randn(image.shape, dtype=torch.float64)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHPWP_KERNELS", kernels)
        blurred, back = blur(x), blur.adjoint(y)
    expected = scipy.ndimage.convolve(image, blur.psf.numpy(), mode=MODES[blur.boundary])
    np.testing.assert_allclose(blurred.detach(), expected, atol=1e-10)
    torch.testing.assert_close((blurred * y).sum(), (x * back).sum())
    torch.testing.assert_close(torch.autograd.grad(blurred, x, y)[0], back)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("size", [4, 21])
def test_dot_product_in_float32(boundary, size):
    blur = pwp.Blur(torch.rand(size, size + 1), boundary)
    x, y = torch.rand(2, 2, 3, 37, 51)
    assert (blur(x) * y).sum() == pytest.approx(float((x * blur.adjoint(y)).sum()), rel=1e-5)


@given(case=blurs(largest=6))
def test_majorant_bounds_the_normal_matrix(case):
    blur, image = case
    basis = Basis(image.shape, blur.periodic)
    gain = blur.gram_bound(basis, torch.tensor(image))
    matrix = dense(blur, image.shape)
    slack = dense(lambda x: basis.filter(x, gain), image.shape) - matrix.T @ matrix
    assert np.linalg.eigvalsh(slack).min() > -1e-9
    if blur.gram_is_diagonal():
        assert np.abs(slack).max() < 1e-6 * float(gain.max())


def test_gaussian_psf_is_scipys_kernel():
    impulse = np.zeros((7, 7))
    impulse[3, 3] = 1
    expected = scipy.ndimage.gaussian_filter(impulse, (1.0, 1.6), radius=3, mode="constant")
    np.testing.assert_allclose(pwp.gaussian_psf(7, (1.0, 1.6)), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pwp.Blur(torch.zeros(3, 3)), "all zero"),
        (lambda: pwp.Blur(torch.full((3, 3), torch.nan)), "NaN"),
        (lambda: pwp.Blur(torch.ones(3)), "2-D or 3-D"),
        (lambda: pwp.Blur(torch.ones(3, 3), "reflct"), "did you mean 'reflect'"),
        (lambda: pwp.Blur(torch.ones(9, 3))(torch.ones(8, 8)), "larger than the image"),
        (lambda: pwp.gaussian_psf(5, 0), "sigma must be positive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_users_circular_convolution_gets_its_exact_spectrum():
    blur = pwp.Blur(torch.tensor([[0.1, 0.6, 0.3], [0.0, 0.2, 0.1]]), "periodic")

    class Own(pwp.LinearOperator):
        periodic = True

        def forward(self, x):
            return blur(x)

        def adjoint(self, y):
            return blur.adjoint(y)

    counts = torch.poisson(torch.full((12, 15), 9.0))
    own, built_in = (pwp.ADMM(pwp.Emission(op), iterations=3)(counts) for op in (Own(), blur))
    torch.testing.assert_close(own, built_in, rtol=1e-4, atol=1e-4)
