"""Peak memory of a forward and backward pass over four 256×256 images, in each backward mode."""

from __future__ import annotations

import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torchpwp as pwp
from experiments import cases, records
from torchpwp._backend.heap import return_free_pages


def peak_megabytes() -> float:
    """This process's high-water mark. Unlike `getrusage`, it does not inherit the parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def resident_megabytes() -> float:
    return_free_pages()
    return int(re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(backward: str, iterations: int) -> float:
    model, counts, _ = cases.deblurring(cases.picture("camera").expand(4, 1, -1, -1), 20)
    layer = pwp.ADMM(model, mu=4.0, iterations=iterations, backward=backward)
    pwp.WhitenessLoss()(model(layer(counts)), counts).backward()
    return peak_megabytes()


def main() -> None:
    options = records.parser(__doc__).parse_args()
    in_fresh_process(measure, "unrolled", 2)  # Compiling the kernels takes memory too.
    rows = []
    for backward in "unrolled", "checkpoint", "implicit":
        few, many = (in_fresh_process(measure, backward, iterations) for iterations in (20, 400))
        rows.append([f'`"{backward}"`', f"{few:.0f}", f"{many:.0f}", f"{many - few:.0f}"])
    header = ["`backward`", "20 iterations, MB", "400 iterations, MB", "Added, MB"]
    records.publish("memory", records.table(header, rows), options.write)


if __name__ == "__main__":
    main()
