import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import torchpwp as pwp
from tests import problems
from torchpwp._app import memory, tiles, tiling
from torchpwp._app.tiling import Tiling
from torchpwp.reconstruction import comparison

KILLED_AFTER_TWO_TILES = """
import os, signal
from torchpwp._app.cli.main import main
from torchpwp._app.scheduler import PartsOnDisk as Parts
save = Parts.__setitem__
def fatal(self, name, *rest):
    save(self, name, *rest)
    if name == "0-1":
        os.kill(os.getpid(), signal.SIGKILL)
Parts.__setitem__ = fatal
main()
"""


def limit(megabytes):
    return f"--max-memory {memory._LIBRARIES / 2**20 + megabytes}M"


def notes(name):
    return " ".join(json.loads(Path(name).read_text())["notes"])


@pytest.fixture
def truth(command):
    _, counts, image = problems.deblurring(size=240)
    np.save("in.npy", counts.short())
    return image


@given(
    shape=st.lists(st.integers(3, 260), min_size=2, max_size=3),
    share=st.floats(0.1, 0.9),
    periodic=st.booleans(),
)
def test_tiles_fit_and_their_weights_sum_to_one(shape, share, periodic):
    shape = shape if len(shape) == 2 else [size // 3 + 2 for size in shape]
    most = int(share * np.prod(shape))
    plan = Tiling.within(most, shape, [np.ones((3,) * len(shape))], periodic)
    if plan is None:
        assert most < (2 * 36 + 72) ** 2 if len(shape) == 2 else most < (2 * 16 + 32) ** 3
        return
    total = np.zeros(shape)
    for places, weights in map(plan.tile, range(len(plan))):
        assert np.prod([len(own) for own in places]) <= most
        np.add.at(total, np.ix_(*places), np.prod(np.meshgrid(*weights, indexing="ij"), 0))
    np.testing.assert_allclose(total, 1)


@pytest.mark.parametrize(
    ("options", "megabytes"),
    [
        ("--prior tv", 7),
        ("--mu 4 --boundary periodic", 9.5),
        ("--mu 4 --prior weighted-tv", 7.5),
        ("--prior network", 38),
        ("--prior mlem", 7.5),
    ],
)
def test_tiles_equal_the_whole_and_leave_no_seam(command, truth, options, megabytes):
    command("restore in.npy --sigma 1", options, "-o whole.npy")
    command("restore in.npy --sigma 1", options, limit(megabytes), "-o tiled.npy")
    assert "overlapping tiles" in notes("tiled.json")
    whole, tiled = (torch.tensor(np.load(f"{name}.npy")) for name in ("whole", "tiled"))
    assert problems.snr(tiled, truth) > problems.snr(whole, truth) - 0.1
    for difference in tiled - whole, (tiled - whole).T:
        assert difference.diff().mean(0)[108:132].abs().max() < 0.005 * truth.mean()


def test_a_volume_in_tiles(command):
    model = pwp.Emission(pwp.Blur(pwp.gaussian_psf((5, 5, 5), 0.7)))
    truth = 20 * problems.camera(72) * torch.linspace(0.5, 1, 8)[:, None, None]
    np.save("in.npy", model.sample(truth).short())
    command("restore in.npy --sigma 0.7,0.7,0.7 --mu 4 -o whole.npy")
    command("restore in.npy --sigma 0.7,0.7,0.7 --mu 4", limit(8), "-o tiled.npy")
    assert "overlapping tiles" in notes("tiled.json")
    assert (
        problems.distance(*(torch.tensor(np.load(f"{n}.npy")) for n in ("tiled", "whole"))) < 0.01
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_plain_result(command, truth):
    job = f"restore in.npy --prior tv --sigma 1 {limit(7)} -o"
    command(job, "plain.npy")
    threads = f"import torch; torch.set_num_threads({torch.get_num_threads()})"
    killed = subprocess.run(
        [sys.executable, "-c", threads + KILLED_AFTER_TWO_TILES, *job.split(), "out.npy"]
    )
    assert killed.returncode == -signal.SIGKILL
    assert not list(Path().glob("out.*"))
    command(job, "out.npy")
    assert "resumed with 2 of" in notes("out.json")
    assert Path("out.npy").read_bytes() == Path("plain.npy").read_bytes()


@pytest.mark.slow
def test_two_ranks_share_the_tiles(command, truth, tmp_path):
    job = f"restore in.npy --prior tv --sigma 1 {limit(7)} -o"
    command(job, "plain.npy")
    problems.run_two_ranks(["-m", "torchpwp", *job.split(), "out.npy"], tmp_path)
    np.testing.assert_allclose(np.load("out.npy"), np.load("plain.npy"), atol=1e-3)


@pytest.mark.slow
def test_the_joints_of_a_mosaic_do_not_raise_mu(monkeypatch):
    monkeypatch.setitem(tiling._PATCH, 3, 16)
    monkeypatch.setattr(tiling, "_ENOUGH_FOR_MU", 1)
    monkeypatch.setattr(tiling, "_MOST_IN_A_MOSAIC", 64**3)
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128,) * 3), 2.5)
    model = pwp.Emission(pwp.Blur(pwp.gaussian_psf((7,) * 3, 0.95)), background=0.5)
    counts = model.sample(torch.tensor(20 * (field > field.std())).float())
    options = {"sigma": (0.95,) * 3, "background": 0.5}
    block = pwp.restore(counts[:64, :64, :64], prior="tv", **options)
    monkeypatch.setattr(tiles.Tiles, "solve", lambda *given: sys.exit(given[-1].facts["mu"]))
    with pytest.raises(SystemExit) as chosen:
        pwp.restore(counts, prior="tv", **options, max_memory=limit(150).split()[1])
    assert chosen.value.code == pytest.approx(block.mu, rel=0.25)


def test_a_large_pictures_prior_is_chosen_on_a_mosaic(monkeypatch):
    sizes, compare = [], comparison.compare_priors

    def spy(task):
        sizes.append(task.likelihood.counts.numel())
        return compare(task)

    monkeypatch.setattr(comparison, "compare_priors", spy)
    monkeypatch.setattr("torchpwp._app.choices._COMPARED_WHOLE", 0)
    counts = torch.poisson(10 * problems.camera(288))
    assert pwp.restore(counts, prior="auto").report["prior"] == "network"
    assert sizes == [96**2]
