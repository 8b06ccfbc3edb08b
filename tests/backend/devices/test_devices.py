import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

import torchpwp as pwp
from tests import problems
from torchpwp._app.cli.main import main
from torchpwp._app.memory import available_memory
from torchpwp._backend.devices import checked_device
from torchpwp._backend.kernels.gpu import trust
from torchpwp._backend.matmul import matmul

QUICK = "(wait and (scan or blur-tv or solve or photons or muon)) or sampling or functions"
QUICK += " or (captured and (blur-tv or denoising or says or outlives))"


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this PyTorch cannot register a device from Python",
)
@pytest.mark.parametrize("part", [QUICK, pytest.param(f"not ({QUICK})", marks=pytest.mark.slow)])
def test_on_a_device_as_strict_as_mps_and_cuda(part):
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "tests/backend/devices/on_a_device.py", "-k", part],
        cwd=problems.ROOT,
        env=os.environ | {"TORCHPWP_TEST_DEVICE": "pretend"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-4000:]


@pytest.mark.parametrize("device", ["cuda:99", "gpu", "mps:7"])
@pytest.mark.parametrize("command", ["restore in.npy", "ct in.npy", "train in.npy", "demo"])
def test_an_absent_device_is_refused_before_any_reading(
    tmp_path, monkeypatch, capsys, command, device
):
    monkeypatch.chdir(tmp_path)
    Path("in.npy").write_text("not an array")
    with pytest.raises(SystemExit):
        main([*command.split(), "-o", "out.npy", "--device", device])
    (line,) = capsys.readouterr().err.strip().splitlines()
    assert device in line
    assert os.listdir() == ["in.npy"]


@pytest.mark.parametrize("door", [pwp.restore, pwp.ct])
def test_python_refuses_an_absent_device(door):
    with pytest.raises(ValueError, match="cuda:99 is not available"):
        door(torch.ones(8, 8), device="cuda:99")


def test_each_rank_takes_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setenv("LOCAL_RANK", "2")
    assert [str(checked_device(n)) for n in ("cuda", "cuda:1", "cpu")] == [
        "cuda:2",
        "cuda:1",
        "cpu",
    ]


def test_the_memory_limit_needs_no_sysconf(monkeypatch):
    expected = available_memory(torch.device("cpu"))
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert 2**28 < available_memory(torch.device("cpu")) == expected < float("inf")


def convolves_in_tf32():
    cudnn = torch.backends.cudnn
    return cudnn.conv.fp32_precision == "tf32" if hasattr(cudnn, "conv") else cudnn.allow_tf32


class AsOnARecentCard(TorchDispatchMode):
    """Rounds the inputs of a convolution to 10 bits, if cuDNN would."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if "conv" in func.__name__ and convolves_in_tf32():
            rounded = [(x.view(torch.int32) + 4096 & -8192).view(torch.float32) for x in args[:2]]
            args = *rounded, *args[2:]
        return func(*args, **kwargs or {})


def test_tf32_does_not_stall_the_learned_prior(monkeypatch):
    monkeypatch.setenv("TORCHPWP_KERNELS", "0")
    model, counts, _ = problems.deblurring(size=32)
    layer = pwp.pretrained("restore", model)

    with AsOnARecentCard():
        assert layer.solve(counts, max_iterations=200).converged
        assert convolves_in_tf32()
        monkeypatch.setattr("torchpwp._backend.devices._set_flag", lambda *_: None)
        assert not layer.solve(counts, max_iterations=200).converged


def multiplies_in_tf32():
    if hasattr(torch.backends.mkldnn, "matmul"):
        return torch.backends.cuda.matmul.fp32_precision == "tf32"
    return torch.backends.cuda.matmul.allow_tf32


class RoundingProducts(TorchDispatchMode):
    """Rounds the factors of a matrix product to 10 bits, if cuBLAS would."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        is_product = func.overloadpacket.__name__ in ("mm", "bmm", "mv")
        if is_product and args[0].dtype == torch.float32 and multiplies_in_tf32():
            args = [(x.view(torch.int32) + 4096 & -8192).view(torch.float32) for x in args]
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("kind", ["matrix", "blur"])
def test_a_lower_matmul_precision_rounds_no_operator(kind):
    values = torch.nn.Parameter(torch.rand(30, 64) if kind == "matrix" else 1 + torch.rand(3, 3))
    operator = pwp.Matrix(values, (8, 8), (5, 6)) if kind == "matrix" else pwp.Blur(values)
    model = pwp.Emission(operator)
    counts, layer = model.sample(9 * torch.rand(2, 8, 8)), pwp.ADMM(model, iterations=3)

    def results():
        image = layer(counts)
        return image, *torch.autograd.grad(image.square().sum(), values), values @ values.T

    expected = results()
    torch.set_float32_matmul_precision("high")
    try:
        with RoundingProducts():
            *ours, theirs = map(problems.distance, results(), expected)
        assert torch.get_float32_matmul_precision() == "high"
        assert multiplies_in_tf32()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert max(ours) < 5e-6 < theirs


def test_the_unrounded_product_has_every_derivative(monkeypatch):
    monkeypatch.setattr("torchpwp._backend.matmul._rounds", lambda: True)
    shapes = (2, 3), (2, 3, 2)
    factors = [torch.randn(shape, dtype=torch.complex128, requires_grad=True) for shape in shapes]
    assert torch.autograd.gradcheck(matmul, factors, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(matmul, factors, fast_mode=True)
    torch.testing.assert_close(torch.vmap(matmul, (None, 0))(*factors), factors[0] @ factors[1])


FLAGS_OF_A_MODULE = """if True:
    import torch, torchpwp as pwp
    from torch.utils._python_dispatch import TorchDispatchMode
    from tests.backend.devices.test_devices import convolves_in_tf32
    cudnn, seen = torch.backends.cudnn, []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if "conv" in func.__name__:
                seen.append(convolves_in_tf32())
            return func(*args, **kwargs or {})

    def flags():
        owners = (cudnn, cudnn.conv, cudnn.rnn) if hasattr(cudnn, "conv") else ()
        return cudnn.allow_tf32, [owner.fp32_precision for owner in owners]

    def reads(x):
        assert flags() == before
        return conv(x)

    def brackets(x):
        with cudnn.flags(enabled=True, benchmark=True):
            return conv(x)

    def sets(x):
        old, cudnn.allow_tf32 = cudnn.allow_tf32, not cudnn.allow_tf32
        x, cudnn.allow_tf32 = conv(x), old
        return x

    conv = torch.nn.Conv2d(1, 1, 3, padding=1)
    for turn_off in False, True:
        if turn_off:
            cudnn.allow_tf32 = False
        for denoiser in reads, torch.jit.script(conv), brackets, sets:
            before, seen[:] = flags(), []
            layer = pwp.ADMM(pwp.Emission(pwp.Identity()), pwp.Denoiser(denoiser), iterations=2)
            with Watch():
                layer(torch.ones(8, 8))
            assert flags() == before and seen == [False, False], (denoiser, seen)
"""


def test_a_denoiser_may_read_and_set_the_flags_of_cudnn():
    """In a process of its own, since a flag that was once set never has its default again."""
    command = [sys.executable, "-c", FLAGS_OF_A_MODULE]
    done = subprocess.run(command, cwd=problems.ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(importlib.util.find_spec("triton") is not None, reason="Triton is there")
def test_asking_for_triton_without_it_warns_and_falls_back(monkeypatch):
    model, counts, _ = problems.ct(size=16, views=12)
    layer = pwp.ADMM(model, iterations=3)
    expected = layer(counts)
    monkeypatch.setattr(trust, "_failed", set())
    monkeypatch.setenv("TORCHPWP_KERNELS", "triton")
    with pytest.warns(Warning, match="Triton") as caught:
        assert problems.distance(layer(counts), expected) < 1e-5
    assert len(caught) == 1
