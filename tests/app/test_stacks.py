import errno
import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchpwp as pwp
from experiments import scans
from tests import problems
from torchpwp.reconstruction import steps


@pytest.fixture
def series(command):
    model, _, truth = problems.deblurring(size=24)
    counts = model.sample(torch.tensor([1.0, 3, 9, 27])[:, None, None] * truth)
    np.save("in.npy", counts)
    return counts


def names():
    return sorted(path.name for path in Path().iterdir())


def interrupt_after(patch, slices):
    real, calls = steps.run, []

    def counting(*arguments, **options):
        if len(calls) == slices:
            raise KeyboardInterrupt
        calls.append(1)
        return real(*arguments, **options)

    patch.setattr(steps, "run", counting)
    return calls


def test_one_mu_per_slice_or_one_shared(command, series):
    command("restore in.npy --prior tv -o own.npy")
    command("restore in.npy --prior tv --shared-mu -o shared.npy")
    own, shared = (json.loads(Path(f"{name}.json").read_text())["mu"] for name in ("own", "shared"))
    assert own == pytest.approx(
        pwp.reconstruct(series, pwp.Emission(pwp.Identity())).mu.tolist(), rel=1e-4
    )
    assert shared == pytest.approx([np.exp(np.median(np.log(own)))] * 4, rel=1e-4)


@pytest.mark.parametrize(("again", "redone"), [("", 2), ("--background 0.5", 4)])
def test_an_interrupted_run_resumes_only_the_same_job(command, series, again, redone):
    command("restore in.npy --prior tv", again, "-o plain.npy")
    with pytest.MonkeyPatch.context() as patch:
        interrupt_after(patch, 2)
        assert "interrupted" in command("restore in.npy --prior tv -o out.npy", fails=True).err
    assert not list(Path().glob("out.*"))
    with pytest.MonkeyPatch.context() as patch:
        calls = interrupt_after(patch, 99)
        command("restore in.npy --prior tv", again, "-o out.npy")
    assert len(calls) == redone
    assert Path("out.npy").read_bytes() == Path("plain.npy").read_bytes()
    assert not list(Path().glob(".*"))


def test_slices_calibrated_together_come_out_as_alone_and_resume_to_the_bit(command):
    rng = np.random.default_rng(0)
    flaws = [scans.FLAWS[1:2], [], scans.FLAWS[2:3], scans.FLAWS[1::5], [], scans.FLAWS[1:2]]
    cases = [scans.measured(scans.discs(rng, 48, 45), list(f), rng) for f in flaws]
    np.save("in.npy", torch.stack([case.counts for case in cases], 1))
    np.savetxt("angles.txt", np.arange(45) * 4.0)
    run = "ct in.npy --angles angles.txt --flux 1000 --gain 1 --mu 0.01"
    command(run, "-o whole.npy")
    for row in 0, 1, 2, 5:
        command(run, f"--rows {row} --force -o alone.npy")
        np.testing.assert_allclose(
            np.load("whole.npy")[row], np.load("alone.npy").squeeze(), atol=1e-5
        )
    with pytest.MonkeyPatch.context() as patch:
        interrupt_after(patch, 2)
        command(run, "-o out.npy", fails=True)
    command(run, "-o out.npy")
    assert Path("out.npy").read_bytes() == Path("whole.npy").read_bytes()
    assert "stripes" in Path("out.json").read_text()


@pytest.mark.slow
def test_two_ranks_equal_one_process(command, series, tmp_path):
    command("restore in.npy --prior tv --shared-mu -o plain.npy")
    problems.run_two_ranks(
        ["-m", "torchpwp", "restore", "in.npy", "--prior=tv", "--shared-mu", "-o", "out.npy"],
        tmp_path,
    )
    np.testing.assert_allclose(np.load("out.npy"), np.load("plain.npy"), rtol=1e-5)


def test_nothing_is_overwritten_unasked(command, series):
    assert "overwrite an input" in command("restore in.npy --force -o in.npy", fails=True).err
    assert "does not exist" in command("restore in.npy -o missing/out.npy", fails=True).err
    for name in "out.npy", "out.json", "out.png":
        Path(name).write_text("mine")
        assert "--force" in command("restore in.npy --mu 1 -o out.npy", fails=True).err
        assert Path(name).read_text() == "mine"
        Path(name).unlink()
    Path("out.json").write_text("mine")
    command("restore in.npy --mu 1 --force -o out.npy")
    assert names() == ["in.npy", "out.json", "out.npy", "out.png"]


def test_a_full_disk_keeps_the_old_result(command, series, monkeypatch):
    command("restore in.npy --mu 1 -o out.npy")
    before = {name: Path(name).read_bytes() for name in names()}

    def fill_up(path, result):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("torchpwp.io.formats.npy.write", fill_up)
    assert "No space left" in command("restore in.npy --mu 2 --force -o out.npy", fails=True).err
    assert {name: Path(name).read_bytes() for name in names() if Path(name).is_file()} == before


def test_a_job_too_large_is_refused_from_its_header(command):
    with Path("huge.npy").open("wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": (10**5, 10**5)}
        np.lib.format.write_array_header_1_0(file, header)
        file.truncate(file.tell() + 2 * 10**10)  # A hole, which takes no space.
    assert (
        "GB of memory, past the limit of 8.0"
        in command("restore huge.npy --max-memory 8G -o out.npy", fails=True).err
    )


def test_file_names_are_plain_text(command, series):
    Path("in.npy").rename("a$b_{$.npy")
    command("restore a$b_{$.npy --mu 1 -o c$d_{.tif", draws=True)
    assert json.loads(Path("c$d_{.json").read_text())["settings"]["counts"] == "a$b_{$.npy"
    assert Path("c$d_{.png").exists()


@pytest.mark.slow
def test_a_prior_trained_on_a_folder_restores(command, series):
    Path("frames").mkdir()
    np.save("frames/a.npy", series)
    np.save("frames/b.npy", series[0, :20])
    command("train frames --sigma 1 --steps 2 --batch-size 2 --crop 16 --logdir logs -o learned")
    command("restore in.npy --prior learned --mu 2 -o out.npy")
    expected = pwp.reconstruct(
        series, pwp.Emission(pwp.Identity()), pwp.load_prior("learned"), mu=2, debias=True
    )
    assert problems.distance(torch.tensor(np.load("out.npy")), expected.image) < 1e-3
    assert list(Path("logs").glob("events*"))
    assert (
        "did you mean 'restore'"
        in command("restore in.npy --prior restor -o b.npy", fails=True).err
    )


def test_auto_chooses_one_prior_for_a_stack_and_reports_it(command, series):
    printed = command("restore in.npy --prior auto --criterion risk --independent -o out.npy").err
    report = json.loads(Path("out.json").read_text())
    assert report["prior"] == "network"
    assert "network won on held-out photons" in printed
    expected = pwp.reconstruct(series, pwp.Emission(pwp.Identity()), "network").image
    np.testing.assert_allclose(np.load("out.npy"), expected, rtol=0.02, atol=0.02)


@pytest.mark.slow
def test_the_shipped_network_adapts_to_a_file(command, series):
    command("train in.npy --prior network --steps 2 --batch-size 1 -o own")
    assert isinstance(pwp.load_prior("own"), pwp.Network)
    command("restore in.npy --prior own -o out.npy")
    assert np.load("out.npy").mean() == pytest.approx(np.load("in.npy").mean(), rel=0.02)
    assert "no weights to train" in command("train in.npy --prior tv -o b", fails=True).err
