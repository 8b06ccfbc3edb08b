import os
import shutil
import signal
import subprocess
import sys

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchpwp as pwp
from tests import problems, released

QUICK = {"crop": 16, "batch_size": 2, "iterations": 4, "validate_every": 2, "patience": None}


def frames():
    model, _, truth = problems.deblurring(size=32)
    truths = torch.stack([truth, 3 * truth.T])
    return model, model.sample(truths, torch.Generator().manual_seed(0)), truths


def small_bank():
    torch.manual_seed(1)
    return pwp.FilterBank(width=4, depth=1)


@pytest.mark.parametrize("objective", ["whiteness", "thinning", "whiteness+thinning", "supervised"])
@pytest.mark.slow
def test_every_objective_mends_a_far_too_strong_prior(objective):
    model, counts, truths = frames()
    prior = pwp.TotalVariation(torch.nn.Parameter(torch.tensor(8.0)))
    truth = truths if objective == "supervised" else None
    options = {
        "crop": None,
        "batch_size": 2,
        "steps": 50,
        "validate_every": 25,
        "learning_rate": 0.4,
    }
    result = pwp.train(counts, model, prior, objective=objective, truth=truth, **options)
    assert prior.weights < 3
    assert result.validation[result.best_step] < result.validation[0]


def test_trains_on_ct_and_through_a_denoiser():
    model, counts, _ = problems.ct(size=16, views=12)
    module = torch.nn.Conv2d(1, 1, 3, padding=1, bias=False)
    module.weight.data = 0.3 * pwp.gaussian_psf(3, 1.0)[None, None]
    result = pwp.train(
        counts,
        model,
        pwp.Denoiser(module),
        objective="thinning",
        steps=20,
        **QUICK | {"learning_rate": 0.03},
    )
    assert result.validation[result.best_step] < result.validation[0]


def test_frames_may_differ_in_size_and_the_run_is_logged(tmp_path):
    model, counts, _ = frames()
    seed = torch.get_rng_state()
    with SummaryWriter(tmp_path) as writer:
        result = pwp.train([counts[0, :20], counts[1]], model, steps=2, writer=writer, **QUICK)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [e.value for e in events.Scalars("train/whiteness")] == pytest.approx(result.losses)
    assert len(events.Images("validation/image")) == 2
    assert torch.equal(seed, torch.get_rng_state())


def test_several_models_take_turns():
    blurred, counts, truths = frames()
    sharp = pwp.Emission(pwp.Identity())
    options = QUICK | {"steps": 2, "learning_rate": 1e-12}
    pairs = [(counts, blurred), (sharp.sample(truths), sharp)]
    alone = [pwp.train(*pair, small_bank(), **options).losses for pair in pairs]
    together = pwp.train(*zip(*pairs, strict=True), small_bank(), **options).losses
    assert together == pytest.approx([alone[0][0], alone[1][1]])
    with pytest.raises(ValueError, match="list of 2 models, counts must be a list"):
        pwp.train(counts, [blurred, sharp])


def test_validation_reaches_the_last_of_many_models():
    model, counts, _ = frames()
    dim, bright = (
        pwp.train([counts] * 9 + [last], [model] * 10, small_bank(), steps=1, **QUICK).validation[0]
        for last in (counts, 50 * counts)
    )
    assert dim != bright


def test_stops_early_and_keeps_the_best_weights():
    model, counts, _ = frames()
    prior = pwp.TotalVariation(torch.nn.Parameter(torch.tensor(0.7)))
    result = pwp.train(counts, model, prior, steps=99, learning_rate=300, **QUICK | {"patience": 2})
    assert len(result.losses) == min(result.validation, key=result.validation.get) + 4 < 99
    assert (prior.weights == 0.7) == (result.best_step == 0)


def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    model, counts, _ = frames()
    options = {"objective": "whiteness+thinning", "steps": 7, **QUICK}
    whole = pwp.train(counts, model, small_bank(), **options)

    def kill(step, _):
        if step == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pwp.train(counts, model, small_bank(), directory=tmp_path, callback=kill, **options)
    steps = []
    resumed = pwp.train(
        counts,
        model,
        small_bank(),
        directory=tmp_path,
        callback=lambda step, _: steps.append(step),
        **options,
    )
    assert steps == [5, 6, 7]
    assert (resumed.losses, resumed.validation) == (whole.losses, whole.validation)
    torch.testing.assert_close(resumed.prior.state_dict(), whole.prior.state_dict(), rtol=0, atol=0)
    with pytest.raises(ValueError, match="other data"):
        pwp.train(counts + 1, model, small_bank(), directory=tmp_path, **options)


def resumable_run(directory, callback=None):
    counts, model = torch.arange(256.0).reshape(16, 16) % 7, pwp.Emission(pwp.Identity())
    prior = pwp.TotalVariation(torch.nn.Parameter(torch.tensor(1.0)))
    return pwp.train(counts, model, prior, steps=4, directory=directory, callback=callback, **QUICK)


def test_a_stored_run_of_format_1_resumes(tmp_path):
    shutil.copy(
        problems.ROOT / "tests/fixtures/training_v1.safetensors", tmp_path / "training.safetensors"
    )
    steps = []
    assert len(resumable_run(tmp_path, lambda step, _: steps.append(step)).losses) == 4
    assert steps == [3, 4]


def test_a_stored_supervised_run_goes_on_validating_as_it_began(tmp_path, monkeypatch):
    released.use(monkeypatch)
    stored = problems.ROOT / "tests/fixtures/supervised_training_v3.safetensors"
    shutil.copy(stored, tmp_path / "training.safetensors")
    counts, model = torch.arange(256.0).reshape(16, 16) % 7, pwp.Emission(pwp.Identity())
    prior = pwp.TotalVariation(torch.nn.Parameter(torch.tensor(1.0)))
    options = QUICK | {"objective": "supervised", "truth": counts / 2 + 1.5, "patience": 5}
    run = pwp.train(counts, model, prior, steps=4, directory=tmp_path, **options)
    assert run.validation == pytest.approx({0: 1.7235775, 2: 1.7235421, 4: 1.7235149}, abs=5e-6)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_run_resumes_after_sigkill(tmp_path):
    script = (
        "import os, signal, sys\nfrom tests.training.test_train import resumable_run\n"
        "resumable_run(sys.argv[1], lambda n, _: n == 3 and os.kill(os.getpid(), signal.SIGKILL))"
    )
    same_threads = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    command = [sys.executable, "-c", script, tmp_path]
    killed = subprocess.run(command, cwd=problems.ROOT, env=same_threads, check=False)
    assert killed.returncode == -signal.SIGKILL
    steps = []
    resumed = resumable_run(tmp_path, lambda step, _: steps.append(step))
    assert (steps, resumed.losses) == ([3, 4], resumable_run(None).losses)


def last_gradients():
    model, counts, _ = frames()
    options = QUICK | {"batch_size": 4, "objective": "whiteness+thinning", "steps": 2}
    prior = pwp.train(counts.double(), model, small_bank().double(), **options).prior
    items = [{"counts": y.double(), "width": 1.0 + i} for i, y in enumerate(counts)]
    layer = pwp.ADMM(None, small_bank(), iterations=4).double()

    def physics(batch):
        return pwp.Emission(pwp.Blur(pwp.gaussian_psf(5, batch["width"][0])))

    pwp.train(items, physics, layer, validation=items[:1], **options)
    return [parameter.grad for parameter in (*prior.parameters(), *layer.parameters())]


@pytest.mark.slow
def test_two_gloo_ranks_give_the_gradients_of_one_process(tmp_path):
    script = tmp_path / "rank.py"
    script.write_text(
        "import os, torch\nfrom tests.training.test_train import last_gradients\n"
        "torch.distributed.init_process_group('gloo')\n"
        f"torch.save(last_gradients(), os.path.join({str(tmp_path)!r}, os.environ['RANK']))\n"
    )
    problems.run_two_ranks([script], tmp_path)
    expected = last_gradients()
    assert all(gradient.abs().max() > 0 for gradient in expected)
    for rank in "01":
        torch.testing.assert_close(torch.load(tmp_path / rank), expected, rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "white"}, "unknown objective"),
        ({"objective": "supervised"}, "truth goes with"),
        ({"prior": pwp.TotalVariation()}, "no parameter to train"),
        ({"steps": 0}, "steps must be"),
    ],
)
def test_bad_options_are_named(options, message):
    model, counts, _ = frames()
    with pytest.raises(ValueError, match=message):
        pwp.train(counts, model, **options)
