import copy
import io
import pickle

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchpwp as pwp
from tests import problems
from tests.problems import distance


@pytest.fixture(params=["reflect", "periodic asymmetric", "matrix", "ct"])
def case(request):
    model, counts, mu = problems.small(request.param)
    return pwp.ADMM(model, mu=mu, iterations=8), counts.float()


def test_copies_and_state_dicts_give_the_same_image(case):
    layer, counts = case
    expected, file = layer(counts), io.BytesIO()
    torch.save(layer.state_dict(), file)
    blank = copy.deepcopy(layer)
    for tensor in blank.state_dict().values():
        tensor.add_(1)
    assert distance(blank(counts), expected) > 0.01
    blank.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for twin in blank, pickle.loads(pickle.dumps(layer)):
        torch.testing.assert_close(twin(counts), expected)


def test_a_used_ct_layer_stores_no_cache():
    model, counts, _ = problems.ct()
    layer = pwp.ADMM(model, iterations=2)
    layer(counts)
    assert list(layer.state_dict()) == ["log_mu", "model.flux", "model.background"]
    assert len(pickle.dumps(layer)) < 10_000
    assert "FanBeam(image_shape=(64, 64), angles=<48 views>" in repr(layer)
    assert "mu=1, iterations=2" in repr(layer)


def test_a_stored_state_dict_still_loads():
    stored = torch.load(problems.ROOT / "tests/fixtures/state_dict_v1.pt", weights_only=True)
    blur = pwp.Emission(pwp.Blur(torch.ones(3, 3)), mask=torch.ones(4, 4))
    layers = torch.nn.ModuleList([pwp.ADMM(blur), pwp.ADMM(problems.ct()[0])])
    layers.load_state_dict(stored)
    assert (float(blur.exposure), float(blur.background), float(layers[1].model.flux)) == (
        2,
        0.5,
        30,
    )
    assert layers[0].log_mu.exp().item() == pytest.approx(3)


def test_the_counts_decide_the_precision(case):
    layer, counts = case
    single, double = layer(counts), layer(counts.double())
    assert (single.dtype, double.dtype) == (torch.float32, torch.float64)
    assert distance(single, double) < 1e-4
    assert layer(counts.int()).dtype == torch.float32
    assert layer.double()(counts.int()).dtype == torch.float64


def test_autocast_keeps_float32(case):
    layer, counts = case
    with torch.autocast("cpu", torch.bfloat16):
        image = layer(counts.bfloat16())
    torch.testing.assert_close(image, layer(counts))


def test_caches_survive_a_change_of_grad_mode():
    model, counts, _ = problems.ct(size=19, views=7)
    layer = pwp.ADMM(model, iterations=3)
    with torch.inference_mode():
        expected = layer(counts)
    image = layer(counts)
    image.sum().backward()
    torch.testing.assert_close(image.detach(), expected.clone())
    assert layer.log_mu.grad != 0


@pytest.mark.parametrize("kind", ["reflect", "matrix"])
def test_an_edit_that_autograd_cannot_see_is_noticed(kind):
    model, counts, _ = problems.small(kind)
    layer = pwp.ADMM(model, iterations=8)
    layer(counts)
    next(model.operator.buffers()).data[:2] *= 9
    torch.testing.assert_close(layer(counts), copy.deepcopy(layer)(counts))


@pytest.mark.parametrize("backward", ["unrolled", "checkpoint", "implicit"])
def test_runs_on_the_meta_device(case, backward):
    layer, counts = case
    layer.backward = backward
    image = layer.to("meta")(counts.expand(2, *counts.shape).to("meta"))
    pwp.WhitenessLoss()(image, image.detach()).backward()
    assert image.shape == (2, 8, 9)
    assert image.is_meta
    assert layer.log_mu.grad.is_meta


def test_iterations_read_no_value_back(case, monkeypatch):
    monkeypatch.setenv("TORCHPWP_KERNELS", "0")
    layer, counts = case
    layer(counts)

    class Reads(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += any(word in str(function) for word in ("local_scalar", "nonzero", "lift"))
            return function(*args, **kwargs or {})

    reads = []
    for layer.iterations in 2, 12:
        with Reads() as mode:
            layer(counts)
        reads.append(mode.count)
    assert reads[0] == reads[1] > 0


def test_runs_under_compile(case):
    layer, counts = case

    def pipeline(y):
        return pwp.WhitenessLoss(ndim=counts.ndim)(layer.model(layer(y)), y)

    torch.compiler.reset()
    losses = [run(counts) for run in (torch.compile(pipeline, backend="aot_eager"), pipeline)]
    torch.testing.assert_close(*losses)
    torch.testing.assert_close(*(torch.autograd.grad(loss, layer.log_mu) for loss in losses))


def test_global_state_is_left_alone(case):
    layer, counts = case
    before = torch.get_rng_state(), torch.get_num_threads()
    pwp.select_mu(layer, counts)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert torch.get_num_threads() == before[1]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("method", ["auto", "gradient"])
def test_cuda_equals_cpu(case, method):
    layer, counts = case
    on_gpu = copy.deepcopy(layer).cuda()
    assert distance(on_gpu(counts.cuda()).cpu(), layer(counts)) < 1e-3
    found = pwp.select_mu(on_gpu, counts.cuda(), method=method)
    assert found.mu.item() == pytest.approx(
        pwp.select_mu(layer, counts, method=method).mu.item(), rel=0.2
    )
