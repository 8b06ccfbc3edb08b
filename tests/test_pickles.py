"""What any release has stored still opens, and gives what it gave."""

import doctest
import inspect
import io
import json
import pickle
import shutil
import subprocess
import sys
import typing

import numpy as np
import pytest
import torch

import torchpwp as pwp
from tests import problems, released

FIXTURES = problems.ROOT / "tests/fixtures"
COMPOSED = ["product", "sum", "scaled", "trained factor", "nested"]
LAYERS = ["blur", "trained psf", "identity", "weight network", "filter bank", "denoiser"]
LAYERS += ["matrix", "parallel", "fan"]


@pytest.fixture(autouse=True)
def _released_steps(monkeypatch):
    released.use(monkeypatch)


@pytest.fixture(scope="module")
def stored():
    return torch.load(FIXTURES / "layers_v1.pt", weights_only=False)


@pytest.mark.parametrize("name", LAYERS)
def test_a_pickled_layer_gives_the_image_that_it_gave(stored, name):
    layer, counts, image = stored["layers"][name]
    assert type(layer) is pwp.ADMM
    assert problems.distance(layer(counts), image) < 1e-4
    assert "iterations=6" in repr(layer)
    layer.load_state_dict(layer.state_dict())


def test_pickled_results_still_serve(stored):
    layer, counts, _ = stored["layers"]["blur"]
    assert layer.solve(counts, state=stored["solution"].state).iterations.tolist() == [10, 10]
    assert stored["selection"].plot(1).axes
    assert stored["loss"](layer.model(stored["selection"].image), counts, layer.model.mask) > 2


# The files named v2 were written by the second release. Their formats are still of version 1.


def layers_in(name):
    return torch.load(FIXTURES / f"{name}_v2.pt", weights_only=False)


def unpickled(name):
    return pickle.loads((FIXTURES / f"{name}_v2.pickle").read_bytes())


def blur(sigma=1.0):
    return pwp.Blur(pwp.gaussian_psf(3, sigma))


@pytest.mark.parametrize("name", ["denoise", "blur", "scan"])
def test_a_pickled_unrolled_and_its_weights_file_give_the_image_that_they_gave(name):
    layer, counts, image = layers_in("unrolled")[name]
    assert type(layer) is pwp.Unrolled
    assert problems.distance(layer(counts).detach(), image) < 1e-4
    layer.prior = pwp.load_prior(FIXTURES / "network_v2.safetensors")
    assert problems.distance(layer(counts).detach(), image) < 1e-4
    layer.prior = pwp.Network((4, 4), 1)
    assert problems.distance(layer(counts).detach(), image) > 1e-3


def test_the_state_dict_of_an_unrolled_loads():
    _, counts, image = layers_in("unrolled")["blur"]
    layer = pwp.Unrolled(pwp.Emission(blur(2.0)), pwp.Network((4, 4), 1), stages=3)
    layer.load_state_dict(torch.load(FIXTURES / "state_dicts_v2.pt")["unrolled"])
    assert problems.distance(layer(counts).detach(), image) < 1e-4


@pytest.mark.parametrize("name", COMPOSED)
def test_composed_operators_open_from_a_pickle_and_from_a_state_dict(name):
    pickled, counts, image = layers_in("composed")[name]
    radon = pwp.Radon(pwp.ParallelBeam((12, 14), np.arange(10) * np.pi / 10, 18))
    models = {
        "product": pwp.Emission(blur(2.0) @ blur(2.0)),
        "sum": pwp.Emission(blur(2.0) + pwp.Identity()),
        "scaled": pwp.Emission(3 * blur()),
        "trained factor": pwp.Emission(blur() * torch.nn.Parameter(torch.tensor(3.0))),
        "nested": pwp.Transmission(radon @ (3 * blur() + 3 * pwp.Identity()), 9.0),
    }
    built = pwp.ADMM(models[name], iterations=6)
    built.load_state_dict(torch.load(FIXTURES / "state_dicts_v2.pt")[name])
    for layer in pickled, built:
        assert problems.distance(layer(counts).detach(), image) < 1e-4


def test_a_networks_training_resumes_to_the_pickled_result(tmp_path):
    shutil.copy(FIXTURES / "network_training_v2.safetensors", tmp_path / "training.safetensors")
    steps, whole = [], unpickled("results")["training"]
    resumed = pwp.train(
        torch.arange(256.0).reshape(16, 16) % 7,
        pwp.Emission(pwp.Identity()),
        pwp.load_prior(FIXTURES / "network_v2.safetensors"),
        steps=4,
        crop=16,
        batch_size=1,
        validate_every=2,
        directory=tmp_path,
        callback=lambda step, _: steps.append(step),
    )
    assert type(whole) is pwp.Training
    assert (steps, resumed.best_step) == ([3, 4], whole.best_step)
    assert resumed.losses == pytest.approx(whole.losses, rel=1e-4)
    assert resumed.validation == pytest.approx(whole.validation, rel=1e-4)
    torch.testing.assert_close(resumed.prior.state_dict(), whole.prior.state_dict())


def test_a_pickled_selection_keeps_its_notes_and_warnings():
    results = unpickled("results")
    selection, expected = results["selection"], results["expected"]["selection"]
    assert type(selection) is pwp.Selection
    assert torch.equal(selection.image, expected["image"])
    assert (float(selection.mu), selection.priors) == (expected["mu"], ("network",))
    assert list(selection.notes) == expected["notes"] != []
    assert list(selection.warnings) == expected["warnings"] != []
    assert repr(selection).startswith("Selection(")
    assert selection.plot().axes


def test_a_pickled_trial_and_solution_still_serve():
    results, (layer, counts, _) = unpickled("results"), layers_in("composed")["product"]
    trial, solution = results["trial"], results["solution"]
    assert (type(trial), type(solution)) == (pwp.Trial, pwp.Solution)
    assert {"mu": trial.mu, "score": trial.score} == results["expected"]["trial"]
    assert solution.message.startswith("converged")
    resumed = layer.solve(counts, state=solution.state)
    assert resumed.iterations < solution.iterations
    assert problems.distance(resumed.image.detach(), solution.image) < 1e-2


@pytest.mark.parametrize("name", ["frame", "colour", "scan"])
def test_a_pickled_restoration_still_plots_and_saves(name, tmp_path):
    result, expected = unpickled("restorations")[name]
    assert type(result) is pwp.Restoration
    np.testing.assert_array_equal(result.image, expected["image"])
    np.testing.assert_array_equal(result.mu, expected["mu"])
    assert (result.warnings, result.notes) == (expected["warnings"], expected["notes"])
    assert repr(result).startswith("Restoration(")
    assert result.plot().axes
    result.save(tmp_path / "out.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), expected["image"])
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    for report in result.report, json.loads((tmp_path / "out.json").read_text()):
        assert {key: report[key] for key in expected["report"]} == expected["report"]


def test_a_scans_report_keeps_its_fields(tmp_path):
    stored = json.loads((FIXTURES / "report_v2.json").read_text())
    counts = np.random.default_rng(0).poisson(400, (10, 2, 18))
    pwp.ct(counts, angles=18 * np.arange(10), flux=500, mu=1).save(tmp_path / "out.npy")
    report = json.loads((tmp_path / "out.json").read_text())
    assert {key: type(report.get(key)) for key in stored} == {k: type(v) for k, v in stored.items()}
    for key in "curve", "pixel_size", "settings":
        assert set(report[key]) >= set(stored[key])


# The files named v3 were written by the third release, both by `pickle` and by `torch.save`.

NEW_LAYERS = ["cone", "cone of vectors", "bin", "stack", "volume", "module", "neighbours"]


@pytest.fixture(scope="module", params=["pickle", "torch.save"])
def third(request):
    if request.param == "pickle":
        return pickle.loads((FIXTURES / "objects_v3.pickle").read_bytes())
    return torch.load(FIXTURES / "objects_v3.pt", weights_only=False)


def third_release(group, name):
    return torch.load(FIXTURES / "objects_v3.pt", weights_only=False)[group][name]


def users_module():
    convolutions = torch.nn.Conv2d(1, 4, 3, padding=1), torch.nn.Conv2d(4, 1, 3, padding=1)
    return torch.nn.Sequential(convolutions[0], torch.nn.ReLU(), convolutions[1])


@pytest.mark.parametrize("name", NEW_LAYERS)
def test_a_pickled_layer_of_the_third_release_gives_its_image(third, name):
    layer, counts, image = third["layers"][name]
    assert problems.distance(layer(counts).detach(), image) < 1e-4


@pytest.mark.parametrize("name", NEW_LAYERS)
def test_a_state_dict_of_the_third_release_gives_its_image(name):
    layer, counts, image = third_release("layers", name)
    if name == "neighbours":
        layer.prior = pwp.load_prior(FIXTURES / "neighbours_v3.safetensors")
    for parameter in layer.parameters():
        torch.nn.init.ones_(parameter)
    layer.load_state_dict(torch.load(FIXTURES / "state_dicts_v3.pt")[name])
    assert problems.distance(layer(counts).detach(), image) < 1e-4


def test_a_pickled_network_loses_its_layers_for_neighbours(third):
    network = third["layers"]["neighbours"][0].prior
    assert type(network) is pwp.Network
    assert "neighbours" not in vars(network)
    assert set(network.state_dict()) == set(pwp.Network((4, 4), 1, tempered=True).state_dict())


def test_pickled_adapters_and_functions_still_serve():
    stored = pickle.loads((FIXTURES / "adapters_v3.pickle").read_bytes())
    image = torch.tensor([[1.0, 2.0], [3.0, 4.0]])
    assert torch.equal(stored["from_functions"](image), image.T)
    assert stored["from_scipy"](image).tolist() == [10]
    assert stored["functions"] == [pwp.gaussian_psf, pwp.reconstruct, pwp.whiteness]


def test_the_weights_file_of_a_network_with_neighbours_gives_its_image():
    _, counts, image = third_release("layers", "neighbours")
    network = pwp.load_prior(FIXTURES / "neighbours_v3.safetensors")
    layer = pwp.Unrolled(pwp.Emission(blur()), network, stages=2)
    assert problems.distance(layer(counts).detach(), image) < 1e-4


def test_the_weights_file_of_a_users_module_gives_its_image():
    _, counts, image = third_release("layers", "module")
    module = pwp.load_prior(FIXTURES / "module_v3.safetensors", into=users_module())
    layer = pwp.Unrolled(pwp.Emission(blur()), module, stages=2)
    assert problems.distance(layer(counts).detach(), image) < 1e-4


def test_the_training_of_a_users_module_resumes_to_the_pickled_result(tmp_path):
    shutil.copy(FIXTURES / "module_training_v3.safetensors", tmp_path / "training.safetensors")
    steps, (whole, expected) = [], third_release("values", "training")
    resumed = pwp.train(
        torch.arange(256.0).reshape(16, 16) % 7,
        pwp.Emission(pwp.Identity()),
        pwp.load_prior(FIXTURES / "module_v3.safetensors", into=users_module()),
        steps=4,
        crop=16,
        batch_size=1,
        validate_every=2,
        directory=tmp_path,
        callback=lambda step, _: steps.append(step),
    )
    assert (type(whole), whole.losses) == (pwp.Training, expected["losses"])
    assert (steps, resumed.best_step) == ([3, 4], expected["best_step"])
    assert resumed.losses == pytest.approx(whole.losses, rel=1e-4)
    torch.testing.assert_close(resumed.prior.state_dict(), whole.prior.state_dict())


def test_a_camera_gives_its_counts_from_a_pickle_and_from_its_file(third):
    pickled, expected = third["values"]["camera"]
    for camera in pickled, pwp.Camera.load(FIXTURES / "camera_v3.safetensors"):
        assert type(camera) is pwp.Camera
        torch.testing.assert_close(camera.to_counts(expected["raw"])[0], expected["counts"])


def test_a_file_of_two_cameras_gives_each():
    for channel in 0, 1:
        camera = pwp.Camera.load(FIXTURES / "cameras_v3.safetensors", channel=channel)
        assert (camera.gain, camera.offset, camera.read_noise) == (2, 100, 1)


def test_pickled_values_of_the_third_release_keep_their_fields(third):
    cone, expected = third["values"]["cone"]
    assert (type(cone), cone.sinogram_shape) == (pwp.ConeBeam, (12, 6, 12))
    np.testing.assert_allclose(cone.vectors, expected["vectors"])
    loss, expected = third["values"]["loss"]
    torch.testing.assert_close(loss(*expected["arguments"]), expected["value"])
    for name, kind in ("diagnostic", pwp.Diagnostic), ("trial", pwp.Trial):
        value, expected = third["values"][name]
        assert type(value) is kind
        assert {field: getattr(value, field) for field in expected} == expected


def test_a_pickled_selection_keeps_its_diagnostics_and_its_error(third):
    selection, expected = third["values"]["selection"]
    assert torch.equal(selection.image, expected["image"])
    assert torch.equal(selection.error, expected["error"])
    assert [found.code for found in selection.diagnostics] == expected["codes"] != []
    assert selection.plot().axes


@pytest.mark.parametrize("name", ["cameras", "errors", "scan", "cone"])
def test_a_restoration_of_the_third_release_still_saves(third, name, tmp_path):
    result, expected = third["restorations"][name]
    assert type(result) is pwp.Restoration
    assert [found.code for found in result.diagnostics] == expected["codes"]
    assert [camera.gain for camera in result.cameras] == expected["gains"]
    np.testing.assert_array_equal(result.error, expected["error"])
    result.save(tmp_path / "out.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), expected["image"])
    assert json.loads((tmp_path / "out.json").read_text()) == expected["report"]


@pytest.mark.parametrize(("name", "file"), [("cone", "cone"), ("cone of vectors", "cone_vectors")])
def test_a_cones_geometry_file_gives_its_volume(name, file):
    counts = third_release("layers", "cone")[1]
    expected = third_release("restorations", name)[1]["image"]
    geometry = FIXTURES / f"{file}_v3.toml"
    result = pwp.ct(counts, geometry=geometry, flux=500, mu=1, calibrate=False)
    assert problems.distance(torch.tensor(result.image), torch.tensor(expected)) < 1e-2


def test_a_report_with_diagnostics_keeps_its_fields(tmp_path):
    stored = json.loads((FIXTURES / "report_v3.json").read_text())
    raw = 100 + 2 * np.random.default_rng(0).poisson(9, (2, 16, 16))
    camera = {"gain": 2, "offset": 100, "read_noise": 1}
    pwp.restore(raw, axes="CYX", sigma=1.0, prior="tv", **camera).save(tmp_path / "out.npy")
    report = json.loads((tmp_path / "out.json").read_text())
    assert {key: type(report.get(key)) for key in stored} == {k: type(v) for k, v in stored.items()}
    assert set(report["settings"]) >= set(stored["settings"])
    assert set(report["cameras"][0]) >= set(stored["cameras"][0])
    assert [pwp.Diagnostic(**found).code for found in stored["diagnostics"]]


@pytest.mark.parametrize(("name", "axes"), [("frame", "YX"), ("colour", "TYXS"), ("scan", "ZYX")])
def test_a_restoration_of_the_second_release_keeps_its_axes(name, axes, tmp_path):
    h5py = pytest.importorskip("h5py")
    result, expected = unpickled("restorations")[name]
    result.save(tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["image"].attrs["axis_letters"] == axes
        np.testing.assert_array_equal(file["image"], expected["image"])
    assert [found.message for found in result.diagnostics] == result.warnings + result.notes


# The names in pickles.

CLASSES = [name for name in pwp.__all__ if inspect.isclass(getattr(pwp, name))]
PICKLES = sorted(path.name for path in FIXTURES.iterdir() if path.suffix in (".pickle", ".pt"))


def run_in_a_new_process(program):
    subprocess.run([sys.executable, "-c", program], cwd=problems.ROOT, check=True)


@pytest.mark.parametrize(
    "load",
    [
        "pickle.loads(open('tests/fixtures/restorations_v2.pickle', 'rb').read())",
        "torch.load('tests/fixtures/layers_v1.pt', weights_only=False)",
    ],
)
def test_an_old_pickle_opens_before_the_package_is_imported(load):
    run_in_a_new_process(f"import pickle, torch; {load}")


def test_a_class_has_its_public_name_however_it_was_reached():
    run_in_a_new_process(
        "import pickle, sys, torchpwp\n"
        "assert 'torch' not in sys.modules\n"
        "from torchpwp.operators.blur import Blur\n"
        "assert pickle.dumps(Blur, 0).startswith(b'ctorchpwp\\nBlur\\n')\n"
        "layer = torchpwp.pretrained('ct')\n"
        "assert type(layer).__module__ == type(layer.prior).__module__ == 'torchpwp'\n"
    )


@pytest.mark.parametrize("file", PICKLES)
def test_an_old_pickle_is_stored_again_without_old_names(file):
    from torchpwp._migrations import OLD_FOLDERS

    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            assert (
                module.removeprefix("torchpwp.").partition(".")[0] not in OLD_FOLDERS
                or "torchpwp" not in module
            )
            return super().find_class(module, name)

    if file.endswith(".pt"):
        stored = torch.load(FIXTURES / file, weights_only=False)
    else:
        stored = pickle.loads((FIXTURES / file).read_bytes())
    assert Unpickler(io.BytesIO(pickle.dumps(stored))).load().keys() == stored.keys()


@pytest.mark.parametrize("name", CLASSES)
def test_a_public_class_pickles_under_its_public_name_and_keeps_its_hints(name):
    cls = getattr(pwp, name)
    assert pickle.dumps(cls, protocol=0).startswith(f"ctorchpwp\n{name}\n".encode())
    assert set(typing.get_type_hints(cls)) >= set(inspect.get_annotations(cls))


def test_a_public_class_keeps_its_doctests_and_its_types():
    from torchpwp.operators.tomography import cone

    names = [test.name for test in doctest.DocTestFinder().find(cone) if test.examples]
    assert {"ConeBeam", "from_vectors"} <= {name.split(".")[-1] for name in names}
    assert typing.get_type_hints(pwp.Selection)["image"] is torch.Tensor


def test_a_public_class_can_be_allowed_in_a_weights_only_load(tmp_path):
    torch.save(pwp.Camera(gain=2.0), tmp_path / "camera.pt")
    with torch.serialization.safe_globals([pwp.Camera]):
        assert torch.load(tmp_path / "camera.pt", weights_only=True).gain == 2


def test_a_users_subclass_is_upgraded_too():
    class Mine(pwp.Emission):
        pass

    state = vars(Mine(blur(), background=2.0))
    del state["_buffers"]["read_noise"]  # The first release had none.
    loaded = Mine.__new__(Mine)
    loaded.__setstate__(state)
    assert loaded.read_noise == 0
    assert loaded(torch.ones(4, 4)).mean() == pytest.approx(3)
