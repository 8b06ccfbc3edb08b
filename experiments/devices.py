"""Test the library on a device, and time it there. It takes the GPU if there is one."""

from __future__ import annotations

import argparse
import functools
import importlib.util
import os
import subprocess
import sys
from collections.abc import Iterator
from unittest import mock

import torch

import torchpwp as pwp
from experiments import cases, peers, records, volume
from experiments.timing import Row, Work, at_least, race
from torchpwp._backend.devices import checked_device, made_current


def passes_its_tests(device: torch.device) -> bool:
    files = ["tests/backend/devices/on_a_device.py"]
    files += ["tests/backend/kernels/test_triton.py", "tests/interop"] * (device.type != "mps")
    environment = os.environ | {"TORCHPWP_TEST_DEVICE": str(device)}
    command = [sys.executable, "-m", "pytest", "-q", *files]
    return subprocess.run(command, cwd=records.ROOT, env=environment).returncode == 0


def awaited(work: Work, device: torch.device, *, plain: bool = False) -> Work:
    def run() -> None:
        with mock.patch.dict(os.environ, {"TORCHPWP_KERNELS": "0"} if plain else {}):
            work()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)

    return run


def projector_rows(device: torch.device) -> Iterator[Row]:
    scan = cases.paper_scan()
    radon, image = pwp.Radon(scan), torch.rand(scan.image_shape, device=device)
    works = {"plain code": awaited(lambda: radon.adjoint(radon(image)), device, plain=True)}
    if importlib.util.find_spec("astra"):
        import astra

        works["ASTRA's CPU projector"] = peers.astra_pair(scan)
        if astra.use_cuda():
            works["ASTRA's CUDA projector, with its copies"] = peers.astra_pair(scan, cuda=True)
    if len(works) < 3:
        print("ASTRA's CUDA projector is left out: it is not there")
    ours, *theirs = race(awaited(lambda: radon.adjoint(radon(image)), device), *works.values())
    for name, taken in zip(works, theirs, strict=True):
        yield at_least("Projection + back-projection, the paper's fan beam", ours, taken, name)


def solver_rows(device: torch.device) -> Iterator[Row]:
    picture, stack = cases.picture("camera"), volume.nuclei()
    in_3d = pwp.Emission(pwp.Blur(volume.psf()), background=volume.BACKGROUND)
    jobs = {
        "deblurring, 8×256×256": cases.deblurring(picture.expand(8, -1, -1), 20, 0, "reflect"),
        "CT, 256×256": cases.tomography(picture / 3, 1000.0, cases.scaled_scan(256, 128)),
        "a volume, 32×128×128": cases.Case(in_3d, in_3d.sample(stack), stack),
    }
    for name, (model, counts, _) in jobs.items():
        layer, counts = pwp.ADMM(model, iterations=10).to(device), counts.to(device)
        step = functools.partial(training_step, layer, counts)
        times = race(awaited(step, device), awaited(step, device, plain=True), rounds=3)
        yield at_least(f"Forward + backward, 10 iterations, {name}", *times, "plain code")


def training_step(layer: pwp.ADMM, counts: torch.Tensor) -> None:
    layer(counts).square().mean().backward()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    found = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
    parser.add_argument("--device", default=found)
    try:
        device = checked_device(parser.parse_args().device)
    except ValueError as error:
        raise SystemExit(f"error: {error}") from None
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"PyTorch {torch.__version__} on {name}", flush=True)
    passed = passes_its_tests(device)
    with made_current(device):
        rows = [*projector_rows(device), *solver_rows(device)]
    print(records.table(["Work", "Time", "Against its peer"], rows))
    if not passed:
        raise SystemExit("some of the tests above failed")


if __name__ == "__main__":
    main()
