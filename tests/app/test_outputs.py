"""No run loses another's work, mixes results, or shows what was private."""

import json
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure

import torchpwp as pwp
from torchpwp._app import scheduler
from torchpwp.reconstruction import steps

QUICK, FLAGS = {"mu": 1, "max_iterations": 2}, "--mu 1 --max-iterations 2"
FRAMES = np.random.default_rng(0).poisson(50, (3, 12, 14)).astype("u2")


@pytest.fixture(autouse=True)
def with_an_input(command, monkeypatch):
    monkeypatch.setattr("torchpwp.selection.figure.draw", lambda *_, **__: Figure((1, 1)))
    np.save("in.npy", FRAMES)


def interrupted(command, line):
    """Stop the command after its first slice."""
    real, calls = steps.run, []

    def once(task):
        if calls:
            raise KeyboardInterrupt
        calls.append(task)
        return real(task)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(steps, "run", once)
        assert "interrupted" in command(line, fails=True).err


def test_outputs_with_long_names_keep_their_parts_apart(command):
    first, second = (f"restore in.npy {FLAGS} -o {'x' * 70}{end}.npy" for end in "ab")
    interrupted(command, first)
    assert "resumed" not in command(second).err
    assert "resumed with 1 of 3" in command(first).err


@pytest.mark.parametrize("most_hashed", [0, 10**9])
def test_a_resume_tells_two_inputs_of_one_size_and_date_apart(command, monkeypatch, most_hashed):
    monkeypatch.setattr(scheduler, "_MOST_HASHED", most_hashed)
    interrupted(command, line := f"restore in.npy {FLAGS} -o out.npy")
    status = os.stat("in.npy")
    np.save("in.npy", 2 * FRAMES)
    os.utime("in.npy", ns=(status.st_atime_ns, status.st_mtime_ns))
    command(line)
    np.testing.assert_array_equal(np.load("out.npy"), pwp.restore(2 * FRAMES, **QUICK).image)


@pytest.mark.parametrize("second", ["out.npy", "out.tif"])
def test_a_second_run_to_the_same_files_is_refused_unsolved(command, monkeypatch, second):
    real, refusals = steps.run, []

    def meanwhile(task):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(steps, "run", None)
            refusals.append(command(f"restore in.npy {FLAGS} -o {second}", fails=True).err)
        return real(task)

    monkeypatch.setattr(steps, "run", meanwhile)
    command(f"restore in.npy {FLAGS} -o out.npy")
    assert ["another run is writing" in said for said in refusals] == [True] * 3
    assert sorted(os.listdir()) == ["in.npy", "out.json", "out.npy", "out.png"]


def test_metadata_that_cannot_be_written_is_refused_unsolved(command, monkeypatch):
    monkeypatch.setattr(steps, "run", None)
    with h5py.File("in.h5", "w") as file:
        file["image"] = FRAMES
        file["image"].attrs["pixel_size"] = [1.0, 0.0, 0.0]
    assert "cannot write out.tif" in command("restore in.h5 --mu 1 -o out.tif", fails=True).err
    assert sorted(os.listdir()) == ["in.h5", "in.npy"]


@pytest.mark.parametrize("suffix", [".npy", ".zarr"])
def test_force_removes_our_old_error_map_and_no_other_file(suffix):
    result, out = pwp.restore(FRAMES, **QUICK), f"out{suffix}"
    result.error = np.ones_like(result.image)
    result.save(out)
    result.error = None
    result.save(out, force=True)
    assert sorted(os.listdir()) == sorted(["in.npy", "out.json", out, "out.png"])
    (mine := Path(f"out-errors{suffix}")).write_text("mine")
    with pytest.raises(FileExistsError, match="move it away"):
        result.save(out, force=True)
    assert mine.read_text() == "mine"


@pytest.mark.skipif(os.name != "posix", reason="it has other permissions")
@pytest.mark.parametrize(("name", "mode"), [("out.npy", 0o600), ("out.zarr", 0o750)])
def test_force_keeps_a_result_private(name, mode):
    (result := pwp.restore(FRAMES, **QUICK)).save(name)
    os.chmod(name, mode)
    os.chmod("out.json", 0o400)
    os.remove("out.png")
    result.save(name, force=True)
    modes = [os.stat(file).st_mode & 0o777 for file in (name, "out.json", "out.png")]
    assert modes == [mode, 0o400, mode & 0o666]


def test_a_report_names_files_and_no_folder():
    (folder := Path("a-patient").absolute()).mkdir()
    np.savez(folder / "a.npz", counts=FRAMES[0], mask=np.ones(14))
    pwp.save_prior(pwp.FilterBank(), folder / "prior")
    given = {"mask": f"{folder}/a.npz:mask", "prior": folder / "prior"}
    pwp.restore("a-patient/a.npz:counts", **given, **QUICK).save("out.npy")
    report = json.loads(Path("out.json").read_text())
    assert folder.name not in str(report)
    assert [report["settings"][key] for key in ("counts", "mask")] == ["a.npz:counts", "a.npz:mask"]
    assert report["prior"] == "prior"


def test_our_outputs_in_a_folder_are_no_frames_unless_they_are_alone(command):
    for folder in "raw", "done":
        os.mkdir(folder)
    for number, frame in enumerate(FRAMES):
        np.save(f"raw/f{number}.npy", frame)
        result = pwp.restore(frame, **QUICK)
        result.error = 0 * result.image
        result.save(f"done/f{number}.tif")
    command(f"restore raw {FLAGS} -o raw/f0.tif")
    command(f"restore raw {FLAGS} --force -o raw/f0.tif")
    expected = pwp.restore(FRAMES, **QUICK).image
    np.testing.assert_array_equal(pwp.restore("raw", **QUICK).image, expected)
    again = pwp.restore(expected, **QUICK).image
    np.testing.assert_array_equal(pwp.restore("done", **QUICK).image, again)


def test_save_writes_the_image_as_it_stands():
    result = pwp.restore(FRAMES, **QUICK)
    result.image = result.image - np.float64(5)
    result.save("out.npy")
    np.testing.assert_allclose(np.load("out.npy"), result.image)
    result.image = result.image[:2]
    with pytest.raises(ValueError, match=r"now has shape \(2, 12, 14\)"):
        result.save("cut.npy")
