"""Checks for the tests of your own operators."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchpwp._backend.checks import check_number, check_shape
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.majorant import dot_test
from torchpwp.operators.maps import Shared

__all__ = ["check_operator"]


def check_operator(
    operator: LinearOperator,
    image_shape: Sequence[int],
    *,
    tol: float = 1e-3,
    dtype: torch.dtype = torch.float32,
    device: torch.device | str = "cpu",
) -> None:
    """Test an operator on random images, for all that the solver relies on.

    The properties are linearity, the adjoint (by the dot test ⟨Hx, y⟩ = ⟨x, Hᵀy⟩), batches (any
    leading dimensions, and no leak between samples) and gradients with respect to the input.

    Args:
        operator: H.
        image_shape: Of one image, in pixels.
        tol: The relative error allowed in each property.
        dtype: Of the images.
        device: Of the images.

    Raises:
        AssertionError: Its message starts with the first property that fails.

    >>> check_operator(Blur(gaussian_psf(5, 1.0)), (16, 16))
    """
    if not isinstance(operator, LinearOperator):
        raise TypeError(f"operator must be a LinearOperator, not {type(operator).__name__}")
    shape, tol = check_shape(image_shape, "image_shape"), check_number(tol, "tol")
    if len(shape) != operator.image_ndim:
        raise ValueError(f"image_shape is {shape}, but image_ndim is {operator.image_ndim}")
    generator, samples = torch.Generator().manual_seed(0), operator._sample_shape()

    def draw(*size: int) -> Tensor:
        return torch.randn(size, generator=generator, device="cpu").to(device, dtype)

    def compare(found: Tensor, expected: Tensor, what: str) -> None:
        if found.shape != expected.shape:
            raise ValueError(f"{what} has shape {tuple(found.shape)}, not {tuple(expected.shape)}")
        error, size = (found - expected).detach().norm(), expected.detach().norm()
        if not error <= tol * size:
            raise ValueError(f"{what} is off by {float(error / size):.2%}")

    x, other = draw(2, *samples, *shape)
    with _checking("linearity"), torch.no_grad():
        data = operator(x.clone())
        if not (data.isfinite().all() and data.any()):
            raise ValueError("Hx is not finite, or is zero everywhere")
        expected = 2 * data - 3 * operator(other.clone())
        compare(operator(2 * x - 3 * other), expected, "H(2x - 3z), against 2Hx - 3Hz,")

    y = draw(*data.shape)
    with _checking("adjoint"), torch.no_grad():
        # The samples make one long vector here, so that a leak between them is not blamed on Hᵀ.
        whole = Shared(lambda t: operator(t[0])[None], lambda t: operator.adjoint(t[0])[None])
        for probe in x, x.abs():
            if not (error := dot_test(whole, probe[None].clone())[0] or 0.0) <= tol:
                raise ValueError(f"⟨Hx, y⟩ and ⟨x, Hᵀy⟩ differ by {error:.2%}")

    for name, function, given in ("forward", operator, x), ("adjoint", operator.adjoint, y):
        with _checking("batches"), torch.no_grad():
            if samples:  # It gets only its own leading dimensions, so each is lit in turn.
                batch, leading = given, samples
            else:
                batch, leading = draw(2, 3, *given.shape), (2, 3)
            together = function(batch.clone())
            if together.shape[: len(leading)] != leading:
                shapes = f"{tuple(batch.shape)} into {tuple(together.shape)}"
                raise ValueError(f"{name} turns shape {shapes}")
            for index in (0,) * len(leading), tuple(size - 1 for size in leading):
                if samples:
                    lit = torch.zeros_like(batch)
                    lit[index] = batch[index]
                    alone = function(lit)[index]
                else:
                    alone = function(batch[index].clone())
                compare(together[index], alone, f"{name} of a sample in a batch, against alone,")

    with _checking("gradients"), torch.enable_grad():
        data, back = operator(x.requires_grad_()), operator.adjoint(y.requires_grad_())
        compare(torch.autograd.grad(data, x, y)[0], back, "the gradient of forward")
        compare(torch.autograd.grad(back, y, x)[0], data, "the gradient of adjoint")


@contextlib.contextmanager
def _checking(name: str) -> Iterator[None]:
    """Turn whatever goes wrong into a failure of this property."""
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{name}: {error}") from error
