"""Run every example of the manual. A page's Python blocks share their variables."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits

import torchpwp as pwp
from tests import problems
from torchpwp._app.cli.main import main

PAGES = [problems.ROOT / "README.md", *sorted((problems.ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(
        f"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


COMMANDS = [
    line
    for page in PAGES
    for b in blocks(page, "sh")
    for line in b.splitlines()
    if "torchpwp " in line
]


def test_every_optional_dependency_has_its_licence_stated():
    project = tomllib.loads((problems.ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    page = (problems.ROOT / "docs/licences.md").read_text("utf-8").lower()
    extras = project["optional-dependencies"].values()
    names = {re.match(r"[\w-]+", line)[0].lower() for extra in extras for line in extra}
    assert names <= set(re.findall(r"[\w-]+", page))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.stem in ("training", "gradients")))
        for page in PAGES
        if blocks(page, "python") and page.stem not in ("pet", "spect")  # These are in `interop`.
    ],
    ids=lambda page: page.name,
)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {}
    for block in blocks(page, "python"):
        for library in re.findall("^import (astra|deepinv)", block, re.MULTILINE):
            pytest.importorskip(library)
        exec(compile(block, page.name, "exec"), variables)
    results = [
        value for value in variables.values() if isinstance(value, pwp.Selection | pwp.Solution)
    ]
    reports = [value.report for value in variables.values() if isinstance(value, pwp.Restoration)]
    converged = [result.converged.all() for result in results] + [r["converged"] for r in reports]
    assert converged
    assert all(converged)


def write_example_files():
    counts = problems.deblurring(size=24)[1].numpy()
    stack = np.stack([counts] * 8)
    tifffile.imwrite("cell.tif", (2 * counts + 100).astype("u2"))
    tifffile.imwrite("stack.tif", stack)
    tifffile.imwrite("psf.tif", pwp.gaussian_psf((5, 5, 5), 1.0).numpy(), photometric="minisblack")
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(counts, name="SCI")]).writeto("galaxy.fits")
    Path("frames").mkdir()
    shutil.copy("stack.tif", "frames")
    pwp.save_prior(pwp.FilterBank(), "mine.safetensors")
    pwp.Camera().save("scope.safetensors")
    Path("scan.toml").write_text(blocks(problems.ROOT / "docs/command-line.md", "toml")[0])
    np.save("sinogram.npy", np.random.default_rng(0).poisson(150, (90, 96)))
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = problems.ct(500.0, 24, 12)[1][:, None]
        file["exchange/data_white"], file["exchange/theta"] = (
            np.full((1, 1, 24), 500),
            np.arange(12) * 30,
        )


@pytest.mark.parametrize("line", COMMANDS)
@pytest.mark.slow
def test_command_examples(line, tmp_path, monkeypatch):
    """`torchrun` has tests of its own, so its examples run as one process, and training is cut."""
    monkeypatch.chdir(tmp_path)
    write_example_files()
    words = shlex.split(line.split("torchpwp ", 1)[1], comments=True)
    main(
        words + ["--steps", "1"] * (words[0] == "train") + ["--adapt-steps=1"] * ("adapt" in words)
    )
    assert Path(words[words.index("-o") + 1]).stat().st_size > 0
