import json
from pathlib import Path

import numpy as np
import pytest


def frame(noise=1.6, gain=2.2, high=3.0, size=128):
    rng, truth = np.random.default_rng(0), np.full((size, size), 0.2)
    truth[size // 3 : -size // 3, size // 3 : -size // 3] = high
    np.save("in.npy", 100 + gain * rng.normal(rng.poisson(truth), noise))
    np.save("darks.npy", 100 + gain * rng.normal(0, noise, (30, size, size)))


def outcome():
    return np.load("out.npy"), json.loads(Path("out.json").read_text())


@pytest.mark.parametrize(
    "options",
    [
        "--gain 2.2 --offset 100 --read-noise 1.6",
        "--gain 2.2 --offset 100 --read-noise auto",
        "--gain 2.2 --darks darks.npy",
    ],
)
def test_read_noise_is_given_or_estimated(command, options):
    frame()
    command("restore in.npy --prior tv -o out.npy", options)
    image, report = outcome()
    assert report["read_noise"] == pytest.approx(1.6, rel=0.05)
    assert image[:30].mean() == pytest.approx(0.2, abs=0.1)
    assert image[50:-50, 50:-50].mean() == pytest.approx(3, abs=0.3)
    assert report["warnings"] == []


@pytest.mark.parametrize(
    "options",
    ["--offset 100 --read-noise auto", "--offset 100 --read-noise 3", "--darks darks.npy"],
)
def test_the_gain_is_estimated_beside_read_noise(command, options):
    frame(3.0, high=40, size=192)
    command("restore in.npy --gain auto --mu 1 -o out.npy", options)
    assert (outcome()[1]["gain"], outcome()[1]["read_noise"]) == pytest.approx((2.2, 3), rel=0.12)


def test_maps_of_gain_read_noise_and_exposure(command):
    gain, noise = np.linspace(1, 4, 256) * np.ones((256, 1)), np.repeat([0.7, 2.5], 128)
    frame(noise, gain, high=0.2, size=256)
    np.save("gain.npy", gain)
    command("restore in.npy --prior tv --gain gain.npy --darks darks.npy --exposure 0.1 -o out.npy")
    assert outcome()[0].reshape(256, 2, 128).mean((0, 2)) == pytest.approx(2, abs=0.4)
    assert outcome()[1]["warnings"] == []


def test_clipping_names_read_noise_once_for_a_stack(command):
    frame(size=32)
    np.save("in.npy", np.load("in.npy") + np.arange(3)[:, None, None] / 10)
    command("restore in.npy --gain 2.2 --offset 100 --mu 1 -o out.npy")
    (warning,) = outcome()[1]["warnings"]
    assert warning.startswith("slices 0-2: ")
    assert "--read-noise" in warning


def test_restore_keeps_the_counts_unless_told_not_to(command):
    np.save("in.npy", counts := np.random.default_rng(0).poisson(np.eye(32) * 9 + 0.3))
    assert "note: debias" in command("restore in.npy --mu 1 -o out.npy").err
    assert outcome()[0].sum() == pytest.approx(counts.sum(), rel=1e-3)
    command("restore in.npy --mu 1 --no-debias --force -o out.npy")
    assert outcome()[0].sum() < 0.9 * counts.sum()


@pytest.mark.parametrize("option", ["--gain", "--read-noise"])
@pytest.mark.parametrize("value", ["-1", "nan", "inf", "small.npy", "negative.npy"])
def test_a_bad_value_is_named(command, option, value):
    frame(size=16)
    np.save("small.npy", np.ones((5, 7)))
    np.save("negative.npy", -np.ones((16, 16)))
    assert option in command("restore in.npy -o out.npy", f"{option}={value}", fails=True).err
