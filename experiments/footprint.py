"""The command's peak memory on each path, beside the estimate that `--max-memory` goes by."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import torchpwp as pwp
from experiments import cases, records
from experiments.commands import blurred_volume, command, saved
from torchpwp._app.cli.main import cli
from torchpwp._app.job import open_job
from torchpwp._app.memory import estimate
from torchpwp._app.options import CtOptions, RestoreOptions
from torchpwp._backend.heap import claim_the_process


def estimated_megabytes(kind: str, counts: Path, options: str) -> float:
    given = cli.commands[kind].make_context(kind, [str(counts), *options.split(), "-o", "-"]).params
    parsed = (CtOptions if kind == "ct" else RestoreOptions).parsed(**given)
    with contextlib.ExitStack() as files:
        job = open_job(parsed, files)
        stack, shape = job.measurement.stack, job.measurement.grid.shape
        return estimate(parsed, job.method, stack, job.operators[0], shape).total / 2**20


def paths(folder: Path) -> Iterator[tuple[str, str, Path, str]]:
    def photograph(size: int) -> Path:
        repeated = cases.picture("camera").repeat(size // 256, size // 256)
        return saved(folder, "photograph", cases.deblurring(repeated, 20).counts.short())

    maps = saved(folder, "map", 1 + torch.rand(2048, 2048) / 100)
    for size, options in (
        (256, "--sigma 1"),
        (2048, "--sigma 1"),
        (2048, ""),
        (2048, f"--sigma 1 --exposure {maps} --mask {maps}"),
        (2048, "--sigma 1 --criterion risk"),
        (1024, "--sigma 1 --method grid"),
        (512, "--sigma 1 --method gradient"),
        (1024, "--sigma 1 --prior weighted-tv"),
        (1024, "--sigma 1 --prior restore --mu 4"),
        (512, "--sigma 1 --prior network"),
        (2048, "--sigma 1 --prior network"),
        (1024, "--sigma 1 --prior auto"),
    ):
        shown = options.replace(str(maps), "FILE")
        yield f"{size}×{size}" + f", `{shown}`" * bool(shown), "restore", photograph(size), options
    for shape in (32, 128, 128), (64, 256, 256):
        counts, _, options = blurred_volume(folder, shape)
        yield "×".join(map(str, shape)), "restore", counts, options
    psf = pwp.gaussian_psf((31, 31, 31), (2.0, 1.5, 1.5))
    lopsided = saved(folder, "psf", psf * (1 + 0.05 * torch.rand(psf.shape)))
    yield "The same, with a lopsided PSF", "restore", counts, f"--psf {lopsided} --background 0.5"
    scan = pwp.ParallelBeam((768, 768), np.radians(np.arange(180)), 768)
    counts = saved(
        folder, "scan", cases.tomography(cases.shepp_logan(768) / 60, 1000.0, scan).counts
    )
    np.savetxt(angles := folder / "angles.txt", np.arange(180))
    for prior in "tv", "network":
        yield (
            f"CT, 768×768, `--prior {prior}`",
            "ct",
            counts,
            f"--angles {angles} --flux 1000 --prior {prior}",
        )
    counts, _, options = blurred_volume(folder, (32, 128, 128))
    yield "32×128×128, `--prior auto`", "restore", counts, f"{options} --prior auto"
    yield "1280×1280, `--sigma 1`", "restore", photograph(1280), "--sigma 1"


def main() -> None:
    options = records.parser(__doc__).parse_args()
    claim_the_process()  # As the command does, which lowers its estimate.
    folder, rows = options.work / "footprint", []
    for number, (label, *job) in enumerate(paths(folder)):
        peak = records.remembered(
            folder, str(number), lambda job=job: command(*job, folder).megabytes
        )
        expected = estimated_megabytes(*job)
        rows.append([label, f"{peak:.0f}", f"{expected:.0f}", f"{expected / peak:.2f}"])
    header = ["Job", "Peak, MB", "Estimate, MB", "Ratio"]
    records.publish("footprint", records.table(header, rows), options.write)


if __name__ == "__main__":
    main()
