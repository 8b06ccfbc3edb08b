"""What a user waits for: further slices, the time left, and a refusal."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from rich.console import Console
from rich.progress import Progress

import torchpwp as pwp
from experiments import scans
from tests import problems
from torchpwp._app.cli.progress import Bar


@pytest.mark.parametrize(("size", "views", "led"), [(64, 60, False), (192, 180, True)])
@pytest.mark.slow
def test_only_large_slices_follow_the_middle_one(command, monkeypatch, size, views, led):
    rows = [
        scans.discs(np.random.default_rng(1), size, views, radius=r) for r in (0.33, 0.35, 0.36)
    ]
    counts = np.random.default_rng(0).poisson(2000 * np.stack([s.transmission for s in rows], 1))
    np.save("in.npy", counts)
    np.savetxt("angles.txt", np.degrees(rows[0].geometry.angles))
    trials, job = [], "ct in.npy --angles angles.txt --flux 2000"
    monkeypatch.setattr(Bar, "show", lambda _, trial: trials.append(trial))
    command(job, "--rows 0 -o alone.npy")
    alone = len(trials)
    command(job, "-o all.npy")
    assert (len(trials) - alone < 2.2 * alone) == led
    own, found = (
        torch.tensor(np.load(f"{n}.npy")).view(-1, size, size)[0] for n in ("alone", "all")
    )
    assert problems.snr(found, rows[0].truth) > problems.snr(own, rows[0].truth) - 0.1
    assert len(json.loads(Path("all.json").read_text())["mu"]) == 3


def test_the_time_left_ignores_what_an_earlier_run_finished():
    now = [0.0]
    progress = Progress(console=Console(file=io.StringIO()), get_time=lambda: now[0])
    bar = Bar(progress, "slices", 20)
    for now[0], done in (0.0, 10), (3.0, 11), (6.0, 12):
        bar.reach(done)
    assert progress.tasks[0].time_remaining == pytest.approx(8 * 3, abs=1)


@pytest.mark.parametrize("kind", ["restore", "ct", "train"])
def test_a_bad_output_is_refused_before_torch_is_imported(tmp_path, kind):
    np.save(tmp_path / "in.npy", pwp.gaussian_psf(9, 1.0))
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchpwp", kind, "in.npy", "-o", "no/x.tif"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert "does not exist" in done.stderr.splitlines()[-1]
    assert "torch" not in {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
