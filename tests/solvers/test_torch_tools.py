import functools
import subprocess
import sys

import pytest
import torch
from torch import nn

import torchpwp as pwp
from tests import problems
from tests.problems import distance
from tests.solvers.torch_tools import LAYERS, PHYSICS, TOOLS, built, convolutions, gap

# Recording a graph takes seconds, so these share the layers and the physics among them.
GRAPHS = {
    "export": ["tv:blur", "denoiser:ct", "tv:denoising", "tv:own"],
    "onnx": ["tv:blur", "denoiser:stack"],
    "fullgraph": ["tv:blur", "denoiser:ct", "network:denoising"],
    "compile": ["tv:bin", "module:ct"],
}


@pytest.mark.parametrize("tool", [tool for tool in TOOLS if tool not in GRAPHS])
@pytest.mark.parametrize("physics", PHYSICS)
@pytest.mark.parametrize("layer", LAYERS)
def test_each_layer_and_physics_under_each_tool(layer, physics, tool):
    assert gap(tool, layer, physics) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("tool", [*GRAPHS, "grad", "jacfwd"])
def test_a_tool_may_come_before_any_eager_call(tool):
    if tool == "onnx":
        pytest.importorskip("onnxscript")
    pairs = GRAPHS.get(tool, ["tv:ct", "network:blur"])
    command = [sys.executable, "-m", "tests.solvers.torch_tools", tool, *pairs]
    run = subprocess.run(command, capture_output=True, text=True, cwd=problems.ROOT)
    assert run.returncode == 0, run.stderr
    gaps = dict(line.split() for line in run.stdout.splitlines() if line.startswith(tuple(pairs)))
    # Forward mode convolves directly. Its rounding differs, which flips a few rectifiers' slopes.
    assert max(float(gaps[pair]) for pair in pairs) < (5e-3 if tool == "jacfwd" else 1e-3)


def test_functional_call_keeps_a_module_that_is_used_twice():
    relu, (first, _, last) = nn.ReLU(), convolutions()
    module = nn.Sequential(first, relu, nn.Conv2d(3, 3, 1), relu, last)
    layer, y, _ = built("tv", "blur")
    layer.prior = pwp.Denoiser(module, scale=20)
    lent = {name: value.detach() for name, value in layer.named_parameters()}
    torch.testing.assert_close(torch.func.functional_call(layer, lent, (y,)), layer(y))


@pytest.mark.parametrize("backward", ["checkpoint", "implicit"])
@pytest.mark.parametrize("edit", ["counts", "weight", "replaced"])
def test_a_repeated_step_refuses_edited_inputs(backward, edit):
    layer, y, _ = built("denoiser", "blur")
    layer.backward, last = backward, layer.prior.module[2]
    loss = layer(y).sum()
    with torch.no_grad():
        if edit == "replaced":
            last.weight = nn.Parameter(2 * last.weight)
        else:
            (y if edit == "counts" else last.weight).mul_(2)
    with pytest.raises(RuntimeError, match="replaced" if edit == "replaced" else "inplace"):
        loss.backward()


@pytest.mark.parametrize("held_out", [False, True])
def test_a_blank_frame_does_not_swamp_the_loss(held_out):
    rate = torch.stack([torch.full((32, 32), 9.0), 1e-4 * torch.linspace(1, 2, 32).expand(32, 32)])
    seen, other = torch.poisson(rate.expand(2, -1, -1, -1)) * (rate > 1)
    rate.requires_grad_()
    if held_out:
        scores = pwp.HeldOutWhitenessLoss("none")(rate, seen, other)
    else:
        scores = pwp.WhitenessLoss(reduction="none")(rate, seen)
    lit, blank = torch.autograd.grad(scores.sum(), rate)[0].abs().amax((1, 2))
    assert scores[1].item() == pytest.approx(0 if held_out else 1, abs=1e-6)
    assert blank < lit


def test_a_count_of_zero_gets_no_gradient():
    layer, y, _ = built("tv", "blur")
    y[:, :4] = 0
    (gradient,) = torch.autograd.grad(layer(y.requires_grad_()).square().sum(), y)
    assert torch.equal(gradient != 0, y > 0)


def test_a_loaded_denoiser_has_its_settings(tmp_path):
    pwp.save_prior(pwp.Denoiser(convolutions(), scale=30.0), tmp_path / "prior")
    assert pwp.load_prior(tmp_path / "prior", into=pwp.Denoiser(convolutions())).scale == 30


@pytest.mark.parametrize("read_noise", [0.0, 2.0])
def test_a_layer_from_the_meta_device_gets_the_stored_read_noise(read_noise):
    def layer():
        return pwp.ADMM(pwp.Emission(pwp.Identity(), read_noise=torch.tensor(read_noise)))

    with torch.device("meta"):
        target = layer()
    for buffer in target.to_empty(device="cpu").buffers():
        buffer.fill_(7)
    target.load_state_dict(layer().state_dict())
    assert target.model.read_noise == read_noise


@pytest.mark.parametrize("kind", ["denoiser", "module"])
def test_autocast_reaches_the_users_module(kind):
    (layer, y, _), seen = built(kind, "blur"), set()
    first = next(module for module in layer.modules() if isinstance(module, nn.Conv2d))
    first.register_forward_hook(lambda *given: seen.add(given[2].dtype))
    with torch.autocast("cpu", torch.bfloat16):
        assert layer(y).dtype == torch.float32
    assert seen == {torch.bfloat16}


def test_an_error_names_the_sample():
    layer, y, _ = built("tv", "blur")
    y[1, 4, 7] = torch.nan
    with pytest.raises(ValueError, match=r"index \(1, 4, 7\)"):
        layer(y)


@pytest.mark.parametrize("method", ["__call__", "states", "solve"])
def test_a_prior_for_one_call(method):
    (layer, y, _), prior = built("tv", "blur"), pwp.TotalVariation(torch.rand(12, 12))
    other = pwp.ADMM(layer.model, prior, iterations=2)
    results = getattr(layer, method)(y, prior=prior), getattr(other, method)(y)
    results = [result[-1] if isinstance(result, list) else result for result in results]
    assert distance(*(getattr(result, "image", result) for result in results)) == 0


@pytest.mark.parametrize("kind", ["tv", "module"])
def test_data_parallel_does_not_wait_for_what_a_call_replaces(kind, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    (layer, y, _), mu = built(kind, "blur"), torch.ones(2, requires_grad=True)
    store = (tmp_path / "store").as_uri()
    torch.distributed.init_process_group("gloo", init_method=store, rank=0, world_size=1)
    try:
        call = functools.partial(nn.parallel.DistributedDataParallel(layer), y, mu)
        for _ in range(2):
            call().square().sum().backward()
    finally:
        torch.distributed.destroy_process_group()
    assert layer.log_mu.grad == 0
    torch.testing.assert_close(mu.grad, 2 * torch.autograd.grad(layer(y, mu).square().sum(), mu)[0])
