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


@pytest.mark.parametrize("long", [False, True])
def test_a_long_scan_tells_its_findings_first_and_shows_progress_in_a_pipe(
    command, monkeypatch, long
):
    monkeypatch.setattr("torchpwp._app.forecast._time_of_an_iteration", lambda _: 0.08 * long)
    monkeypatch.setattr("torchpwp._app.cli.progress._BETWEEN_LINES", 0)
    scan = scans.discs(np.random.default_rng(1), 32, 30)
    counts = np.random.default_rng(0).poisson(2000 * scan.transmission)[:20]
    counts[:, 9], angles = 0, np.degrees(scan.geometry.angles)[:20]
    np.save("in.npy", counts)
    np.savetxt("angles.txt", angles)
    lines = command("ct in.npy --angles angles.txt --flux 2000 -o out.npy").err.splitlines()

    def places(words):
        return [at for at, line in enumerate(lines) if words in line]

    (dead,) = places("dead columns")
    if long:
        (estimate,) = places("should take about 0:01:00")
        assert max(dead, places("warning: the views cover")[0]) < estimate
        assert estimate < places("Reconstructing: iteration 10")[-1]
    else:
        assert not places("should take") + places("Reconstructing")
    np.testing.assert_array_equal(
        np.load("out.npy"), pwp.ct(counts, angles=angles, flux=2000).image
    )
