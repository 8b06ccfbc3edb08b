"""The SNR that each criterion loses against the best μ, chosen with the truth in hand."""

from __future__ import annotations

import functools
import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torchpwp as pwp
from experiments import cases, records

# The constants of "risk" were chosen on the first half, and the second was run afterwards.
IMAGES = {
    "development": ("satellite", "camera", "coins", "gravel", "moon", "text"),
    "held out": ("cells", "astronaut", "chelsea", "coffee", "brick", "hubble_deep_field"),
}
SLICES = {
    "development": ("shepp_logan", "retina"),
    "held out": ("brain", "immunohistochemistry", "cell", "astronaut"),
}
CRITERIA = {"Paper's W": pwp.WhitenessLoss(center=False), "whiteness": "whiteness", "risk": "risk"}


def measure(make: Callable[[], cases.Case]) -> dict[str, Any]:
    case, result = make(), {}
    pwp.ADMM(case.model, iterations=1)(case.counts)  # So that no criterion pays for the set-up.
    for name, criterion in CRITERIA.items():
        start = time.process_time()
        selection = pwp.reconstruct(case.counts, case.model, criterion=criterion)
        result[name] = {
            "seconds": time.process_time() - start,
            "snr": cases.snr(selection.image, case.truth),
            "warnings": selection.warnings,
        }
    oracle = cases.snr(cases.best(case, float(selection.mu))[1], case.truth)
    return {**result, "best": max(oracle, *(found["snr"] for found in result.values()))}


def _deblurring(name: str, peak: float, seed: int, data: Path | None) -> cases.Case:
    return cases.deblurring(cases.picture(name, data), peak, seed)


def _tomography(name: str, flux: float, data: Path | None) -> cases.Case:
    image = (
        cases.shepp_logan(128) if name == "shepp_logan" else 0.4 * cases.picture(name, data, 128)
    )
    scan = cases.scaled_scan(128, 96)
    if name == "brain":
        scan = cases.paper_scan(tuple(image.shape), pixel=0.04, views=60)
    return cases.tomography(image, flux, scan)


def problems(data: Path | None) -> Iterator[tuple[str, str, Callable[[], cases.Case]]]:
    def usable(names: tuple[str, ...]) -> list[str]:
        return [name for name in names if data or name not in cases.PUBLIC]

    for half in "held out", "development":
        for case in itertools.product(usable(IMAGES[half]), (1.5, 5, 20, 100, 1000), (1, 2)):
            key = "-".join(map(str, case))
            yield f"Deblurring, {half}", key, functools.partial(_deblurring, *case, data)
        for name, flux in itertools.product(usable(SLICES[half]), (10.0, 100.0, 2000.0)):
            yield (
                f"CT, {half}",
                f"ct-{name}-{flux}",
                functools.partial(_tomography, name, flux, data),
            )


def main() -> None:
    options = records.parser(__doc__).parse_args()
    groups: dict[str, list[dict[str, Any]]] = {}
    for group, key, make in problems(options.data):
        result = records.remembered(options.work / "regret", key, functools.partial(measure, make))
        groups.setdefault(group, []).append(result)
    rows = []
    for group, results in groups.items():
        regrets = [
            [result["best"] - result[name]["snr"] for result in results] for name in CRITERIA
        ]
        risk, white = (sum(r[name]["seconds"] for r in results) for name in ("risk", "whiteness"))
        cells = [f"{statistics.mean(lost):.2f} ({max(lost):.2f})" for lost in regrets]
        warned = sum(bool(result["whiteness"]["warnings"]) for result in results)
        rows.append([group, len(results), *cells, f"{risk / white:.1f}×", warned])
    header = ["Problems", "Cases", *CRITERIA, "Time, risk over whiteness", "With a warning"]
    records.publish("regret", records.table(header, rows), options.write)


if __name__ == "__main__":
    main()
