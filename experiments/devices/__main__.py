"""Check the library on a device, and time it there. It takes the GPU if there is one."""

from __future__ import annotations

import argparse
import collections
import dataclasses
import importlib.metadata
import json
import platform
from pathlib import Path

import torch

from experiments import records
from experiments.devices import iterations, jobs, kernels, suite, training
from experiments.devices.bench import Bench
from experiments.devices.supervisor import Part, Result, supervised
from torchpwp._backend.devices import checked_device

PARTS = (
    Part("kernels", kernels.rows, 90),
    Part("iterations", iterations.rows, 70),
    Part("jobs", jobs.rows, 120),
    Part("tests", suite.rows, 80),
    Part("training", training.rows, 100),  # Last, so that the compiler gets all the time left over.
)


def described(device: torch.device) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    try:
        triton = f"Triton {importlib.metadata.version('triton')}"
    except importlib.metadata.PackageNotFoundError:
        triton = "no Triton"
    software = f"PyTorch {torch.__version__}, {triton}, Python {platform.python_version()}"
    return f"{name}, {torch.get_num_threads()} CPU threads, {software}"


def write(folder: Path, machine: str, results: list[Result]) -> None:
    cells = ([r.part, r.row, r.status, " ".join(r.text.split()).replace("|", "/")] for r in results)
    rows = [dataclasses.asdict(result) for result in results]
    texts = {
        "results.md": f"{machine}\n\n{records.table(['Part', 'Row', 'Status', 'Result'], cells)}\n",
        "results.json": json.dumps({"machine": machine, "rows": rows}, indent=1),
    }
    for name, text in texts.items():
        (partial := folder / f"{name}.partial").write_text(text, encoding="utf-8")
        partial.replace(folder / name)


def main() -> None:
    names = [part.name for part in PARTS]
    parser = argparse.ArgumentParser(description=__doc__)
    found = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
    parser.add_argument("--device", default=found, help="such as cuda:1")
    parser.add_argument("--parts", nargs="+", choices=names, default=names, help="only these")
    parser.add_argument("--toy", action="store_true", help="tiny sizes, whose times mean nothing")
    parser.add_argument("--slack", type=float, default=1, help="a factor on the time limits")
    parser.add_argument("--work", type=Path, default=Path("runs/devices"), help="for the results")
    options = parser.parse_args()
    try:
        bench = Bench(checked_device(options.device), options.toy)
    except ValueError as error:
        raise SystemExit(f"error: {error}") from None
    parts = [
        p._replace(seconds=options.slack * p.seconds) for p in PARTS if p.name in options.parts
    ]
    machine, results = described(bench.device), []
    options.work.mkdir(parents=True, exist_ok=True)
    write(options.work, machine, results)
    print(machine, flush=True)
    for result in supervised(parts, bench):
        results.append(result)
        write(options.work, machine, results)
        print(f"{result.status:8}{result.part}: {result.row}: {result.text}", flush=True)
    tally = collections.Counter(result.status for result in results)
    print(
        ", ".join(f"{n} {status}" for status, n in tally.items()), f"in {options.work}/results.md"
    )
    if tally.keys() - {"ok", "skipped"}:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
