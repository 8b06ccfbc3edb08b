"""Each part of the library on a device, against the CPU.

`test_devices.py` runs these on a pretend device, and `experiments.devices` on a real one.
"""

import copy
import os
import warnings
import weakref

import numpy as np
import pytest
import torch

import torchpwp as pwp
from tests import problems
from torchpwp import interop
from torchpwp._app.cli.main import main
from torchpwp._backend import tables
from torchpwp._backend.devices import generator_on, is_full_featured
from torchpwp.training.muon import Muon

DEVICE = os.environ.get("TORCHPWP_TEST_DEVICE", "cpu")
pytestmark = pytest.mark.filterwarnings("error:the Triton")
SIZE = 24


@pytest.fixture(autouse=True, scope="module")
def _device():
    if DEVICE != "pretend":
        yield
        return
    from tests.backend.devices import pretend

    with pretend.install():
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(
        0
    )  # `experiments.devices` runs without `conftest.py`, which needs hypothesis.


def distance(found, expected):
    return problems.distance(found.detach().cpu(), expected.detach())


def physics(name):
    picture, psf = 20 * problems.camera(SIZE).float(), pwp.gaussian_psf(5, 1.0)
    if name == "scan":
        return pwp.Transmission(pwp.Radon(problems.fan(SIZE, 20)), 200.0), problems.phantom(
            SIZE
        ).float()
    if name == "cone":
        return pwp.Transmission(pwp.Radon(problems.cone(4, 2)), 200.0), torch.rand(4, 4, 4) / 9
    if name == "trained scan":
        angles, offset = map(torch.nn.Parameter, (torch.arange(3.0), torch.tensor(0.1)))
        scan = pwp.ParallelBeam((8, 8), angles, 12, detector_offset=offset)
        return pwp.Transmission(pwp.Radon(scan), 200.0), torch.rand(8, 8) / 9
    if name == "volume":
        return pwp.Emission(pwp.Blur(pwp.gaussian_psf((3, 3, 3), 0.8))), picture.view(4, 12, 12)
    maps = {"exposure": np.linspace(1, 2, SIZE), "mask": torch.rand(SIZE, SIZE) > 0.1}
    models = {
        "denoising": pwp.Emission(pwp.Identity(), read_noise=1.1, **maps),
        "blur": pwp.Emission(pwp.Blur(psf.double().numpy()), background=0.1),
        "algebra": pwp.Emission(
            0.3 * pwp.Blur(psf, "periodic") + pwp.Blur(torch.rand(3, 3), "periodic")
        ),
    }
    return models[name], picture


def counted(name):
    model, truth = physics(name)
    return model, model.sample(truth)


def denoiser():
    layers = torch.nn.Conv2d(1, 1, 3, padding=1), torch.nn.Dropout(0.1)
    torch.nn.init.constant_(layers[0].weight, 1 / 9)
    return pwp.Denoiser(torch.nn.Sequential(*layers)).eval()


LAYERS = {
    "tv": lambda model: pwp.ADMM(model, iterations=4, backward="checkpoint"),
    "weights": lambda model: pwp.ADMM(
        model, pwp.TotalVariation(np.ones((SIZE, SIZE))), iterations=3, backward="implicit"
    ),
    "filters": lambda model: pwp.pretrained("restore", model, iterations=2),
    "denoiser": lambda model: pwp.ADMM(model, denoiser(), iterations=2),
    "network": lambda model: pwp.pretrained("network", model),
}
PAIRS = [(name, "tv") for name in ("scan", "volume", "denoising", "blur", "algebra")]
PAIRS += [("cone", "tv"), ("trained scan", "tv")]
PAIRS += [("blur", prior) for prior in list(LAYERS)[1:]] + [("scan", "network")]


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize(("name", "prior"), PAIRS)
def test_a_layer_follows_its_counts(name, prior, moved):
    model, counts = counted(name)
    layer, results = LAYERS[prior](model), []
    for device in DEVICE, "cpu":
        own = copy.deepcopy(layer).to(device if moved else "cpu")
        image = own(counts.to(device))
        assert image.device.type == torch.device(device).type
        image.square().sum().backward()
        grads = [p.grad.flatten().cpu() for p in own.parameters() if p.grad is not None]
        results.append([image, torch.cat(grads)])
    assert max(map(distance, *results)) < 1e-2


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("denoising", {"prior": "auto", "debias": True}),
        ("blur", {"criterion": "risk"}),
        ("blur", {"criterion": "nedp"}),
        ("blur", {"method": "gradient"}),
        ("volume", {"mu": 3.0, "debias": True}),
    ],
)
def test_reconstruct(name, options):
    model, counts = counted(name)
    found, expected = (
        pwp.reconstruct(counts.to(d), model, tol=1e-2, **options) for d in (DEVICE, "cpu")
    )
    assert distance(found.image, expected.image) < 2e-2
    assert len(found.warnings) == len(expected.warnings)


def test_sampling_and_splitting():
    model, truth = physics("denoising")
    found, expected = (
        model.sample(truth.to(d), torch.Generator().manual_seed(1)) for d in (DEVICE, "cpu")
    )
    assert abs(float(found.sum()) / float(expected.sum()) - 1) < 0.05
    counts = model.to(DEVICE).sample(truth.to(DEVICE))
    one, other, _ = model.split_photons(counts)
    assert distance(one + other, (counts * model.mask).cpu()) < 1e-5


def test_a_resumed_training_equals_the_plain_one(tmp_path):
    model, counts = counted("blur")

    def trained(**options):
        torch.manual_seed(0)
        prior = denoiser()  # Its dropout draws on the device.
        torch.manual_seed(len(options))
        sizes = {"steps": 4, "validate_every": 2, "batch_size": 1, "crop": 12, "iterations": 2}
        return pwp.train(counts.to(DEVICE), model, prior, objective="thinning", **sizes, **options)

    def interrupt(step, _):
        if step == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        trained(directory=tmp_path, callback=interrupt)
    assert trained(directory=tmp_path).losses == pytest.approx(trained().losses, rel=1e-4)


def test_ct_from_python():
    angles = np.arange(40) * 4.5
    radon = pwp.Radon(pwp.ParallelBeam((40, 40), np.radians(angles), 40))
    slices = 0.1 * torch.nn.functional.pad(problems.phantom(32).float(), (4,) * 4).expand(2, -1, -1)
    counts = pwp.Transmission(radon, 2000 * (1 + 0.03 * torch.randn(40))).sample(slices)
    found, expected = (
        pwp.ct(counts, angles=angles, flux=2000, center="auto", device=d) for d in (DEVICE, "cpu")
    )
    assert distance(torch.tensor(found.image), torch.tensor(expected.image)) < 3e-2


@pytest.mark.parametrize(
    "command",
    [
        "restore y.npy --sigma 1 --mu 3 -o x.npy",
        "train y.npy --sigma 1 --steps 1 --batch-size 1 --crop 12 -o x.npy --prior network",
    ],
)
def test_commands(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", counted("blur")[1].numpy())
    devices, likelihood_of = set(), pwp.Emission.likelihood_of

    def spy(model, counts):
        devices.add(counts.device.type)
        return likelihood_of(model, counts)

    monkeypatch.setattr(pwp.Emission, "likelihood_of", spy)
    main([*command.split(), "--device", DEVICE])
    assert devices == {torch.device(DEVICE).type}
    assert (tmp_path / "x.npy").exists()


def waits(work):
    """How often the host waits for the device, once all constants are on it."""
    work()
    if DEVICE == "pretend":
        from tests.backend.devices import pretend

        pretend.waits.clear()
        work()
        return len(pretend.waits)
    if torch.device(DEVICE).type != "cuda":
        pytest.skip("only CUDA reports its waits")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            work()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    return sum("called a synchronizing" in str(own.message) for own in caught)


@pytest.mark.parametrize(("name", "prior"), PAIRS[:-2])
def test_the_steps_and_their_gradients_never_wait(name, prior):
    model, counts = counted(name)
    layer, counts, found = LAYERS[prior](model).to(DEVICE), counts.to(DEVICE), []
    for layer.iterations in 2, 5:
        found.append(waits(lambda: layer(counts).sum().backward()))
    assert 0 < found[0] == found[1]  # Those are the checks of the input and of the result.


def test_solve_waits_only_at_its_checks():
    model, counts = counted("blur")
    layer, counts = pwp.ADMM(model).to(DEVICE), counts.to(DEVICE)
    found = [waits(lambda n=n: layer.solve(counts, tol=0, max_iterations=n)) for n in (1, 10, 20)]
    assert found[0] == found[1] < found[2] <= found[1] + 2


@pytest.fixture
def begin_capture(monkeypatch):
    """Tell the library that a CUDA graph is being captured. `experiments.devices` captures one."""

    def begin():
        monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
        monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)

    if DEVICE != "pretend":
        pytest.skip("a real device would have to capture")
    return begin


CAPTURED = [(name, "tv") for name in ("scan", "volume", "denoising", "blur", "cone")]
CAPTURED += [("blur", "filters"), ("blur", "network"), ("scan", "network")]


@pytest.mark.parametrize(("name", "prior"), CAPTURED)
def test_a_captured_call_neither_reads_nor_uploads(begin_capture, name, prior):
    model, counts = counted(name)
    layer, counts = LAYERS[prior](model).to(DEVICE), counts.to(DEVICE)
    mu, images = 2.0 if prior == "filters" else None, []

    def work():
        images.append(layer(counts, mu))
        images[-1].sum().backward()

    with torch.no_grad():
        expected = layer(counts, mu)
    begin_capture()
    assert waits(work) == 0
    assert distance(images[-1], expected.cpu()) < 1e-6


@pytest.mark.parametrize("name", ["algebra", "trained scan"])
def test_what_cannot_be_captured_says_so(begin_capture, name):
    model, counts = counted(name)
    layer, counts = pwp.ADMM(model).to(DEVICE), counts.to(DEVICE)
    begin_capture()
    with pytest.raises(ValueError, match=r"cannot .* graph"):
        layer(counts)


def test_a_captured_table_outlives_its_cache(begin_capture):
    like = torch.ones(1, device=DEVICE)
    unused = weakref.ref(tables.table(np.arange(2.0), like))
    begin_capture()
    captured = weakref.ref(tables.table(np.arange(3.0), like))
    tables._kept_table.cache_clear()
    assert unused() is None
    assert captured().tolist() == [0, 1, 2]


@pytest.fixture
def drawing(monkeypatch):
    if DEVICE == "pretend":
        from tests.backend.devices import pretend

        pretend.draw_as_cuda_does(monkeypatch)
    elif not is_full_featured(torch.device(DEVICE)):
        pytest.skip("this device cannot split photons")


def test_training_splits_on_the_device_but_holds_back_the_same_as_on_the_cpu(drawing, monkeypatch):
    model, counts = counted("blur")
    seen, binomial = [], torch.binomial

    def spy(whole, *others):
        seen.append(whole.device.type)
        return binomial(whole, *others)

    monkeypatch.setattr(torch, "binomial", spy)
    pwp.train(counts.to(DEVICE), model, denoiser(), steps=1, batch_size=2, crop=12, iterations=1)
    assert seen == ["cpu", *[torch.device(DEVICE).type] * 2]


def test_splitting_photons_never_waits(drawing):
    counts = torch.full((64, 64), 8.0, device=DEVICE)
    likelihood = pwp.Emission(pwp.Identity()).likelihood_of(counts)

    def left(seed):
        given = None if seed is None else torch.Generator().manual_seed(seed)
        return likelihood.split(0.25, generator_on(counts.device, given))[0].counts

    assert waits(lambda: left(None)) == waits(lambda: left(1)) == 0
    one, again, other = (left(seed).cpu() for seed in (1, 1, 2))
    assert torch.equal(one, again)
    assert not torch.equal(one, other)
    assert [float(one.mean()), float(one.var())] == pytest.approx([6, 1.5], abs=0.15)


def test_muon_never_waits():
    module = torch.nn.Conv2d(2, 3, 3, bias=False).to(DEVICE)
    optimizer = Muon(module)

    def step():
        module.weight.grad = torch.ones_like(module.weight)
        optimizer.step()

    assert waits(step) == 0


@pytest.mark.parametrize("batched", [False, True])
def test_functions_may_hold_tensors_of_the_device(batched):
    weights, x = 1 + torch.rand(6, 7), torch.rand(2, 6, 7)
    held = weights.to(DEVICE)
    operator = interop.from_functions(lambda x: held * x, held.mul, (6, 7), batched=batched)
    for device in DEVICE, "cpu":
        for found in operator(x.to(device)), operator.adjoint(x.to(device)):
            assert found.device.type == torch.device(device).type
            assert distance(found, weights * x) < 1e-6
