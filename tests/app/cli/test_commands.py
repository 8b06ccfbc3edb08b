import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from matplotlib.figure import Figure
from PIL import Image

import torchpwp as pwp
from tests import problems
from torchpwp._app.cli.main import cli, main

SCAN = """beam = "fan"
image_shape = [64, 64]
pixel_size = 0.15625
detectors = 64
detector_size = 0.2604166666666667
source_distance = 30
detector_distance = 20
angles_deg = { start = 0, stop = 360, count = 48 }
"""


def test_help_does_not_import_torch():
    code = "import sys; from torchpwp._app.cli.main import main; main(['--help']); "
    code += "sys.exit('torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, cwd=problems.ROOT)
    assert done.returncode == 0
    assert b"restore" in done.stdout


@pytest.mark.parametrize("name", ["restore", "ct", "train"])
def test_help_lists_each_option_once_under_its_heading(name, capsys):
    main([name, "--help"])
    sections = re.findall(r"^(\S.*):\n((?: .*\n)+)", capsys.readouterr().out, re.MULTILINE)
    listed = [
        (flag, heading)
        for heading, text in sections
        for flag in re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.MULTILINE)
    ]
    declared = [flag for option in cli.commands[name].params for flag in option.opts]
    expected = ["--help", *(flag for flag in declared if flag.startswith("--"))]
    assert sorted(flag for flag, _ in listed) == sorted(expected)
    headings = dict(listed)
    assert (headings["--output"], headings["--gain"]) == ("Options", "The detector")
    assert headings["--device"] == "The machine"


def test_demo_overwrites_only_its_own_figures(command):
    Figure().savefig("ct.png", metadata={"Software": "another"})
    Figure().savefig("deblurring.png", metadata={"Software": "torchpwp demo"})
    assert "ct.png already exists" in command("demo -o .", fails=True).err


def test_demo_improves_both_images(command):
    gains = re.findall(r"SNR (\S+) dB before, (\S+) dB after", command("demo -o figures").out)
    assert [float(after) > float(before) + 5 for before, after in gains] == [True, True]
    assert sorted(path.name for path in Path("figures").iterdir()) == ["ct.png", "deblurring.png"]


@pytest.mark.parametrize("name", ["in.npy", "in.TIF", "in.png"])
def test_restore_equals_the_library(command, name):
    model, counts, _ = problems.deblurring(400.0, 32)
    values = counts.numpy().astype("u2")
    np.save(name, values) if name == "in.npy" else Image.fromarray(values).save(name)
    np.save("psf.npy", 8 * model.operator.psf)
    assert (
        "scaled to sum 1"
        in command(
            "restore", name, "--psf psf.npy --background 0.002 --prior tv -o out.tif", draws=True
        ).err
    )
    expected, report = (
        pwp.reconstruct(counts, model, debias=True),
        json.loads(Path("out.json").read_text()),
    )
    assert problems.distance(torch.tensor(tifffile.imread("out.tif")), expected.image) < 1e-4
    assert report["mu"] == pytest.approx(float(expected.mu), rel=1e-4)
    assert report["curve"]["scores"] == pytest.approx(expected.scores.tolist(), rel=1e-3)
    assert (report["criterion"], report["converged"], report["warnings"]) == ("whiteness", True, [])
    assert Image.open("out.png").size == (1200, 750)


def test_ct_with_a_given_mu_equals_the_library(command):
    model, counts, _ = problems.ct()
    np.save("in.npy", counts)
    Path("scan.toml").write_text(SCAN)
    command("ct in.npy --geometry scan.toml --flux 100 --mu 0.5 -o out.npy")
    expected = pwp.ADMM(model).solve(counts, 0.5).image
    assert problems.distance(torch.tensor(np.load("out.npy")), expected) < 1e-4


def test_measured_pet_transmission_scan(command):
    folder = problems.data_file("pet_transmission")
    command(
        "ct",
        folder / "counts.npy",
        "--geometry",
        folder / "scan.toml",
        "--flux",
        folder / "blank.npy",
        "-o out.npy",
    )
    report, image = json.loads(Path("out.json").read_text()), np.load("out.npy")
    assert 0.016 <= report["mu"] <= 0.06
    assert np.median(image[image > 0.06]) == pytest.approx(0.088, abs=0.006)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("restore negative.npy", "negative"),
        ("restore infinite.npy", "infinite"),
        ("restore missing.npy", "does not exist"),
        ("restore broken.tif", "cannot read"),
        ("restore in.npy --mu 0", "mu must be positive"),
        ("restore in.npy --psf zero.npy", "all zero"),
        ("restore in.npy --sigma 30", "larger than the image"),
        ("restore in.npy --background zero.npy", "background has shape"),
        ("restore in.npy --sigam 1", "--sigma"),
        ("ct in.npy --geometry scan.toml --flux 0", "flux must be positive"),
        ("ct zero.npy --geometry scan.toml --flux 9", "(48, 64)"),
        ("ct in.npy --geometry near.toml --flux 9", "source passes inside"),
    ],
)
def test_bad_input_gives_one_line_and_no_output(command, arguments, message):
    for name, value in ("in", 3), ("negative", -3), ("infinite", np.inf):
        np.save(name, np.full((48, 64), value))
    np.save("zero", np.zeros((3, 3)))
    Path("broken.tif").write_text("not a picture")
    Path("scan.toml").write_text(SCAN)
    Path("near.toml").write_text(SCAN.replace("source_distance = 30", "source_distance = 3"))
    before = set(Path().iterdir())
    assert message in command(arguments, "-o out.tif", fails=True).err
    assert set(Path().iterdir()) == before
