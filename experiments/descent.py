"""Gradient descent on log μ from starts 100 times too small and too large, against a fine sweep."""

from __future__ import annotations

import functools
from typing import Any

import torch

import torchpwp as pwp
from experiments import cases, records


def compare(case: cases.Case) -> dict[str, Any]:
    rough = pwp.reconstruct(case.counts, case.model).mu
    grid = rough * 2 ** (torch.arange(-8, 9) / 8)
    sweep = pwp.reconstruct(case.counts, case.model, grid=grid, tol=3e-4)
    found = []
    for factor in 0.01, 100:
        layer = pwp.ADMM(case.model, mu=factor * sweep.mu)
        result = pwp.select_mu(layer, case.counts, method="gradient")
        gain = cases.snr(result.image, case.truth) - cases.snr(sweep.image, case.truth)
        found.append(f"{result.mu / sweep.mu:.2f}×, {gain:+.2f} dB, {len(result.mus)} steps")
    return {"mu": float(sweep.mu), "found": found}


def main() -> None:
    options = records.parser(__doc__).parse_args()
    problems = {
        (name, level): cases.deblurring(cases.picture(name, options.data), level)
        for name in (["satellite", "cells"] if options.data else []) + ["camera"]
        for level in (5, 1000)
    }
    for flux in 10, 1000:
        scan = cases.scaled_scan(128, 96)
        problems["Shepp–Logan CT", flux] = cases.tomography(cases.shepp_logan(128), flux, scan)
    rows = []
    for (name, level), case in problems.items():
        key = f"{name}-{level}"
        result = records.remembered(options.work / "descent", key, functools.partial(compare, case))
        rows.append([name, level, f"{result['mu']:.3g}", *result["found"]])
    header = ["Problem", "Peak or flux", "Sweep's μ", "From μ/100", "From 100 μ"]
    records.publish("descent", records.table(header, rows), options.write)


if __name__ == "__main__":
    main()
