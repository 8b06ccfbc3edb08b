"""A 512×512×348 volume under a limit of 8 GB, and a scan of 64 slices. About 25 minutes."""

from __future__ import annotations

from pathlib import Path

import torch

from experiments import cases, records
from experiments.commands import blurred_volume, command, striped_scan


def volume(folder: Path) -> list[object]:
    file, truth, options = blurred_volume(folder, (348, 512, 512))
    return _measured("restore", file, f"{options} --max-memory 8G", truth)


def scan(folder: Path) -> list[object]:
    file, truth, options, _ = striped_scan(folder, 64)
    return _measured("ct", file, options, truth)


def _measured(kind: str, file: Path, options: str, truth: torch.Tensor) -> list[object]:
    run = command(kind, file, options, file.parent)
    quality = f"{cases.snr(run.image, truth):.2f}"
    return [torch.get_num_threads(), f"{run.seconds / 60:.1f}", f"{run.megabytes:.0f}", quality]


def main() -> None:
    options = records.parser(__doc__).parse_args()
    folder = options.work / "long_jobs"
    jobs = {
        "`restore`, 512×512×348, `--max-memory 8G`": volume,
        "`ct --center auto`, 64 striped slices of 181 views and 640 columns": scan,
    }
    rows = [
        [label, *records.remembered(folder, job.__name__, lambda job=job: job(folder))]
        for label, job in jobs.items()
    ]
    header = ["Job", "Cores", "Minutes", "Peak memory, MB", "SNR, dB"]
    records.publish("long-jobs", records.table(header, rows), options.write)


if __name__ == "__main__":
    main()
