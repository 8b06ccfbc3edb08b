import pytest
import torch
from torch import nn

import torchpwp as pwp
from tests import problems
from tests.problems import distance

INPUTS = {
    "blur": ["log_mu", "counts", "model.operator.psf", "model.background", "model.exposure"],
    "ct": ["log_mu", "counts", "model.background", "model.flux"],
}
CASES = [(kind, name) for kind in ("reflect", "periodic") for name in INPUTS["blur"]]
CASES += [("ct", name) for name in INPUTS["ct"]] + [("reflect", "prior.weight")]


class Ridge(pwp.Prior):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(0.05))

    def prox(self, t, step):
        return t / (1 + self.weight * step)


def function_of(kind, name, **options):
    """The layer's output as a function of one named input, and that input's value."""
    plain, counts, mu = problems.small("reflect asymmetric" if kind != "ct" else kind)
    if kind == "ct":
        model = pwp.Transmission(plain.operator, plain.flux, background=1.5)
    else:
        model = pwp.Emission(pwp.Blur(plain.operator.psf, kind), background=0.3, exposure=1.5)
    layer = pwp.ADMM(model, Ridge() if "prior" in name else None, mu=mu, **options).double()
    layer.requires_grad_(False)
    counts = counts + 0.5  # Finite differences must not make them negative.
    if name == "counts":
        return layer, counts.requires_grad_()
    value = layer.state_dict()[name].clone().requires_grad_()
    return lambda v: torch.func.functional_call(layer, {name: v}, counts), value


def gradient(function, value):
    image = function(value)
    weights = torch.linspace(0, 3, image.numel()).sin().reshape(image.shape)
    return torch.autograd.grad((image**2 * weights).sum(), value)[0]


@pytest.mark.parametrize(("kind", "name"), CASES)
def test_gradcheck_in_both_modes(kind, name):
    function, value = function_of(kind, name, iterations=6)
    assert torch.autograd.gradcheck(function, value, check_forward_ad=True, fast_mode=True)


@pytest.mark.parametrize(("kind", "name"), CASES)
def test_checkpointed_gradients_equal_unrolled_ones(kind, name):
    found = []
    for backward in "unrolled", "checkpoint":
        torch.manual_seed(0)
        found.append(gradient(*function_of(kind, name, iterations=23, backward=backward)))
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "name"),
    [pytest.param(*case, marks=[pytest.mark.slow] * (case[0] == "periodic")) for case in CASES],
)
def test_implicit_gradients_agree_once_converged(kind, name):
    found = []
    for backward in "unrolled", "implicit":
        torch.manual_seed(0)
        found.append(gradient(*function_of(kind, name, iterations=500, backward=backward)))
    assert distance(*found) < 0.02


@pytest.mark.parametrize("kind", ["reflect", "ct"])
def test_second_derivatives_and_function_transforms(kind):
    layer, counts = function_of(kind, "counts", iterations=4)
    assert torch.autograd.gradgradcheck(layer, counts, fast_mode=True)
    jacobian = torch.autograd.functional.jacobian(layer, counts, vectorize=True)
    tangent = torch.randn_like(counts)
    pushed = torch.func.jvp(layer, (counts.detach(),), (tangent,))[1]
    torch.testing.assert_close(pushed, (jacobian * tangent).sum((2, 3)))
    torch.testing.assert_close(torch.func.jacrev(layer)(counts), jacobian)
    batch = torch.stack([counts, 2 * counts]).detach()
    torch.testing.assert_close(torch.func.vmap(layer)(batch), layer(batch))


@pytest.mark.parametrize("kind", ["reflect", "periodic asymmetric", "matrix", "ct"])
def test_second_backward_through_operators(kind):
    operator = problems.small(kind)[0].operator
    x = torch.rand(8, 9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(
        lambda x: operator.adjoint(operator(x) ** 2), x, fast_mode=True
    )


@pytest.mark.parametrize("backward", ["unrolled", "checkpoint", "implicit"])
@pytest.mark.parametrize("level", [0.0, 5.0, 1e6])
@pytest.mark.parametrize("kind", ["denoise", "blur", "ct"])
def test_gradients_stay_finite_at_the_extremes(kind, level, backward):
    background, scale = (
        nn.Parameter(torch.tensor(0.0)),
        nn.Parameter(torch.tensor(max(level, 1)) * 1.0),
    )
    if kind == "ct":
        model = pwp.Transmission(pwp.Radon(problems.fan(12, 12)), scale, background=background)
    else:
        operator = (
            pwp.Blur(nn.Parameter(pwp.gaussian_psf(3, 1.0))) if kind == "blur" else pwp.Identity()
        )
        model = pwp.Emission(operator, background=background, exposure=scale)
    counts = torch.full((2, 12, 12), level)
    counts[1, :6] = 0
    counts.requires_grad_()
    layer = pwp.ADMM(model, iterations=30, backward=backward)
    image = layer(counts)
    (image.sum() + pwp.WhitenessLoss()(model(image), counts)).backward()
    assert len(list(layer.parameters())) == (4 if kind == "blur" else 3)
    assert all(tensor.grad.isfinite().all() for tensor in (counts, *layer.parameters()))


@pytest.mark.parametrize("place", ["before", "after"])
def test_a_cnn_trains_through_the_layer(place):
    model, counts, truth = problems.deblurring(size=24)
    cnn = nn.Sequential(
        nn.Conv2d(1, 4, 3, padding=1), nn.SiLU(), nn.Conv2d(4, 1, 3, padding=1), nn.Softplus()
    )
    layer = pwp.ADMM(model, mu=4.0, iterations=10)
    network = nn.Sequential(cnn, layer) if place == "before" else nn.Sequential(layer, cnn)
    optimizer, losses = torch.optim.Adam(network.parameters(), 0.02), []
    for _ in range(40):
        optimizer.zero_grad()
        loss = (network(counts[None, None]) - truth).square().mean()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < 0.2 * losses[0]
