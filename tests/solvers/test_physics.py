"""The physics as an argument, and different for each sample."""

import pytest
import torch
from torch import nn

import torchpwp as pwp
from tests import problems
from tests.problems import distance
from torchpwp.operators import majorant


class Vignette(pwp.LinearOperator):
    def __init__(self, gain):
        super().__init__()
        self.gain, self.per_sample_shape = gain, tuple(gain.shape[:-2])

    def forward(self, x):
        return self.gain * x

    adjoint = forward


OPERATORS = {
    "reflect": lambda psf: pwp.Blur(psf, ndim=2),
    "periodic": lambda psf: pwp.Blur(psf, "periodic", ndim=2),
    "composed": lambda psf: problems.Binning() @ pwp.Blur(psf, ndim=2),
    "summed": lambda psf: pwp.Blur(psf, ndim=2) + 0.3 * pwp.Identity(),
    "own": lambda psf: Vignette(1 + 9 * psf[..., :1, :1]),
}


def physics(kind, psf, exposure, background, mask):
    return pwp.Emission(OPERATORS[kind](psf), exposure=exposure, background=background, mask=mask)


def batch(kind, size=12):
    psf = torch.stack([pwp.gaussian_psf(5, s) for s in (0.6, 1.0, 1.7)]).double()
    psf = psf * torch.linspace(0.8, 1.2, 5)
    exposure, background = (torch.rand(2, 3, 1, 1, dtype=torch.float64) + 0.1).unbind()
    counts = physics(kind, psf, 9 * exposure, background, None).sample(9 * problems.camera(size))
    return counts.double(), [psf, 9 * exposure, background], torch.rand(counts.shape) > 0.1


@pytest.mark.parametrize("backward", ["unrolled", "checkpoint", "implicit"])
@pytest.mark.parametrize("kind", OPERATORS)
def test_a_batch_equals_its_samples_in_values_and_gradients(kind, backward):
    counts, arrays, mask = batch(kind)
    arrays, layer = [a.requires_grad_() for a in arrays], pwp.ADMM(iterations=6, backward=backward)
    together = layer(counts, model=physics(kind, *arrays, mask))
    apart = [
        layer(y, model=physics(kind, *own)) for y, *own in zip(counts, *arrays, mask, strict=True)
    ]
    torch.testing.assert_close(together, torch.stack(apart))
    losses = together.square().sum(), torch.stack(apart).square().sum()
    gradients = (torch.autograd.grad(loss, arrays) for loss in losses)
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "size", "options"),
    [
        *[(kind, 24, {}) for kind in OPERATORS],
        ("reflect", 96, {}),
        ("own", 24, {"method": "grid"}),
        ("reflect", 24, {"criterion": "risk"}),
    ],
)
def test_a_search_gives_each_sample_what_it_gets_alone(kind, size, options):
    counts, arrays, mask = batch(kind, size)
    together = pwp.select_mu(pwp.ADMM(), counts, model=physics(kind, *arrays, mask), **options)
    for index, own in enumerate(zip(*arrays, mask, strict=True)):
        alone = pwp.reconstruct(counts[index], physics(kind, *own), **options)
        assert distance(together.image[index], alone.image) < 1e-6


def test_each_call_may_have_its_own_geometry_which_is_measured_once(monkeypatch):
    measure, calls = majorant._measure, []
    monkeypatch.setattr(majorant, "_measure", lambda *a: calls.append(1) or measure(*a))
    layer = pwp.ADMM(problems.deblurring()[0], iterations=3)
    for views in 11, 13, 11, 13:
        model, counts, _ = problems.ct(size=21, views=views)
        blurred = pwp.Transmission(pwp.Blur(pwp.gaussian_psf(3, 0.61)) @ model.operator, 100.0)
        for own in model, blurred:
            assert torch.equal(layer(counts, model=own), pwp.ADMM(own, iterations=3)(counts))
    assert len(calls) == 4


def test_a_layer_without_a_model_says_so():
    with pytest.raises(TypeError, match="model is missing"):
        pwp.ADMM()(torch.ones(4, 4))


def test_psfs_go_with_samples_or_else_with_channels():
    psfs = torch.stack([pwp.gaussian_psf(3, s) for s in (0.5, 1.0, 2.0)])
    blur, last = pwp.Blur(psfs, ndim=2), pwp.Blur(psfs[2])
    x = torch.rand(3, 2, 6, 6)
    torch.testing.assert_close(blur(x)[2], last(x[2]))
    torch.testing.assert_close(blur(x.transpose(0, 1))[:, 2], last(x[2]))
    torch.testing.assert_close(blur(x[0, 0])[2], last(x[0, 0]))
    with pytest.warns(UserWarning, match=r"ambiguous.*read as \(3, 1\)"):
        blur(torch.rand(3, 3, 6, 6))
    with pytest.raises(ValueError, match="do not fit"):
        pwp.ADMM(pwp.Emission(blur))(torch.ones(4, 6, 6))


def test_a_stack_of_psfs_read_as_a_volume_warns(recwarn):
    psfs, x = pwp.gaussian_psf(3, 1.0).expand(3, 3, 3), torch.ones(3, 6, 6)
    for meant in pwp.Blur(psfs, ndim=3), pwp.Blur(psfs / 3):
        pwp.ADMM(pwp.Emission(meant))(x)
    assert not recwarn
    with pytest.warns(UserWarning, match="ndim=2"):
        pwp.reconstruct(x, pwp.Emission(pwp.Blur(psfs)))


@pytest.mark.parametrize("name", ["exposure", "background"])
def test_a_list_as_long_as_the_batch_and_a_row_is_refused(name, recwarn):
    values, x = torch.arange(1.0, 5), torch.ones(4, 5, 4)
    by_column = pwp.Emission(pwp.Identity(), **{name: values[None]})(x)
    assert not recwarn
    model = pwp.Emission(pwp.Identity(), **{name: values})
    assert torch.equal(model(x[:3]), by_column[:3])
    with pytest.raises(ValueError, match=rf"{name}.*ambiguous.*columns.*\(4, 1, 1\)"):
        model(x)
    with pytest.raises(ValueError, match=r"one value per sample.*\(4, 1, 1\)"):
        pwp.ADMM(model)(x.mT)


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("mu", lambda value: pwp.ADMM(mu=value)),
        ("beta", lambda value: pwp.ADMM(beta=value)),
        ("pixel_size", lambda value: pwp.ParallelBeam((4, 4), [0], 4, pixel_size=value)),
    ],
)
def test_a_value_that_loses_its_gradient_warns(name, build, recwarn):
    value = nn.Parameter(torch.zeros(())).exp()
    build(value.detach())
    assert not recwarn
    with pytest.warns(UserWarning, match=f"{name} requires a gradient"):
        build(value)


@pytest.mark.parametrize("name", ["psf", "background"])
@pytest.mark.parametrize("guarded", [False, True])
def test_training_below_zero_is_an_error_unless_parametrized(name, guarded):
    blur = pwp.Blur(nn.Parameter(pwp.gaussian_psf(5, 1.0)))
    model = pwp.Emission(blur, background=nn.Parameter(torch.tensor(0.1)))
    owner, counts = blur if name == "psf" else model, problems.deblurring(size=16)[1]
    free = getattr(owner, name)
    if guarded:
        nn.utils.parametrize.register_parametrization(owner, name, nn.Softplus(100))
    free.data -= 0.02 if name == "psf" else 0.2
    if guarded:
        pwp.ADMM(model, iterations=3)(counts).square().sum().backward()
        assert free.grad.any()
    else:
        with pytest.raises(ValueError, match=f"(?i){name}.*negative.*softplus"):
            pwp.ADMM(model, iterations=3)(counts)


@pytest.mark.slow
def test_two_ranks_with_their_own_physics_match_one_process(tmp_path):
    (tmp_path / "program.py").write_text(
        """
import torch, torch.distributed as dist, torchpwp as pwp
from tests import problems

def network(rank):
    torch.manual_seed(0)
    psf = pwp.gaussian_psf(5 + 2 * rank, 1.0 + rank)
    exposure = torch.nn.Parameter(torch.tensor(1.0 + 4 * rank), requires_grad=False)
    model = pwp.Emission(2 * pwp.Blur(psf), exposure=exposure, background=0.1 + rank)
    layers = pwp.ADMM(model, iterations=5), torch.nn.Conv2d(1, 1, 3), torch.nn.BatchNorm2d(1)
    return torch.nn.Sequential(*layers).eval(), model.sample(9 * problems.camera(16))[None, None]

dist.init_process_group("gloo")
own, counts = network(dist.get_rank())
own[2].running_mean += dist.get_rank()  # Other buffers must still come from the first rank.
shared = torch.nn.parallel.DistributedDataParallel(own)
shared(counts).square().mean().backward()
plain = [network(rank) for rank in (0, 1)]
for one, y in plain:
    (one(y).square().mean() / 2).backward()
for found, *halves in zip(own.parameters(), *(one.parameters() for one, _ in plain)):
    if found.requires_grad:
        torch.testing.assert_close(found.grad, sum(half.grad for half in halves))
open(f"passed{dist.get_rank()}", "w").close()
del shared
dist.destroy_process_group()
"""
    )
    problems.run_two_ranks(["program.py"], tmp_path)
    assert len(list(tmp_path.glob("passed*"))) == 2
