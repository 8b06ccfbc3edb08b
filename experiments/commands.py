"""Run the whole `torchpwp` command in a new process, and make files for it."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import torchpwp as pwp
from experiments import scans, volume

_WITH_ITS_PEAK = """
import atexit, pathlib, re
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(re.findall(r"VmHWM:\\s*(\\d+)", status.read_text())[0]))
from torchpwp._app.cli.main import start
start()
"""


class Run(NamedTuple):
    seconds: float
    megabytes: float
    image: torch.Tensor
    report: dict[str, Any]


def command(kind: str, counts: Path, options: str, folder: Path) -> Run:
    """Run a command, under TV unless the options name a prior."""
    output = folder / "result.npy"
    if "--prior" not in options:
        options += " --prior tv"
    arguments = [kind, str(counts), *options.split(), "-o", str(output), "--force"]
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", _WITH_ITS_PEAK, *arguments], capture_output=True, text=True
    )
    taken = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(done.stderr)
    report = json.loads(output.with_suffix(".json").read_text())
    return Run(
        taken, int(done.stdout.split()[-1]) / 1024, torch.from_numpy(np.load(output)), report
    )


def saved(folder: Path, name: str, values: torch.Tensor | np.ndarray) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / name, np.asarray(values))
    return folder / f"{name}.npy"


def blurred_volume(folder: Path, shape: tuple[int, ...]) -> tuple[Path, torch.Tensor, str]:
    """The nuclei, repeated to this shape: the file of counts, the truth and the options."""
    one = volume.nuclei().numpy()
    grown = np.pad(
        one, [(0, max(0, n - m)) for n, m in zip(shape, one.shape, strict=True)], "symmetric"
    )
    truth = torch.from_numpy(grown[tuple(map(slice, shape))].copy())
    model = pwp.Emission(pwp.Blur(volume.psf()), background=volume.BACKGROUND)
    counts = model.sample(truth, torch.Generator().manual_seed(0)).numpy().astype(np.uint16)
    listed = [",".join(map(str, values)) for values in (volume.SIGMAS, volume.SPACING)]
    options = "--sigma {} --spacing {}".format(*listed) + f" --background {volume.BACKGROUND}"
    return saved(folder, "volume", counts), truth, options


def striped_scan(folder: Path, slices: int) -> tuple[Path, torch.Tensor, str, pwp.ParallelBeam]:
    """Discs that change from slice to slice, in the geometry of `tooth`, which is returned too."""
    rng, views, truths = np.random.default_rng(0), [], []
    for radius in 0.36 * np.sqrt(1 - np.linspace(-0.6, 0.6, slices) ** 2):
        scan = scans.discs(np.random.default_rng(1), 640, 181, offset=24.0, radius=radius)
        views.append(rng.poisson(5000 * rng.normal(1, 0.01, 640) * scan.transmission))
        truths.append(scan.truth)
    file = saved(folder, "scan", np.stack(views, 1).astype(np.uint16))
    np.savetxt(angles := folder / "angles.txt", np.degrees(scan.geometry.angles))
    options = f"--angles {angles} --flux 5000 --center auto"
    return file, torch.stack(truths), options, scan.geometry
