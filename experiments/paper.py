"""Rebuild the paper's four tables and its figures, with our criteria beside its own."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from skimage.metrics import structural_similarity
from torch import Tensor

import torchpwp as pwp
from experiments import cases, records

LEVELS = (1.5, 5, 10, 20, 50, 100, 1000)
DRAWN_LEVELS = (5, 100)
CRITERIA = {
    "ADP": "adp",
    "NEDP": "nedp",
    "PWP": pwp.WhitenessLoss(center=False),
    "Centred W": "whiteness",
    "Risk": "risk",
}
# The paper's own μ and SNR on Shepp–Logan, the one image that is the same here.
PUBLISHED = {
    "ADP": [
        (0.122, -5.84),
        (5.555, 2.90),
        (3.351, 4.45),
        (1.522, 8.98),
        (0.564, 11.63),
        (0.322, 13.14),
        (0.091, 17.84),
    ],
    "NEDP": [
        (0.426, -2.33),
        (0.684, 3.57),
        (0.733, 6.40),
        (0.530, 8.55),
        (0.352, 10.72),
        (0.261, 12.70),
        (0.091, 17.84),
    ],
    "PWP": [
        (2.865, 3.79),
        (1.363, 6.00),
        (1.024, 7.44),
        (0.861, 9.79),
        (0.564, 11.63),
        (0.442, 13.44),
        (0.138, 18.40),
    ],
}


def problem(name: str, level: float, data: Path | None) -> cases.Case:
    if name == "shepp_logan":
        return cases.tomography(cases.shepp_logan(), level, cases.paper_scan())
    image = cases.picture(name, data)
    if name in ("brain", "retina"):
        return cases.tomography(image, level, cases.paper_scan(tuple(image.shape), pixel=0.04))
    return cases.deblurring(image, level)


def quality(mu: float, image: Tensor, truth: Tensor) -> list[float]:
    ssim = structural_similarity(
        truth.numpy(),
        image.numpy(),
        data_range=float(truth.max()),
        gaussian_weights=True,
        use_sample_covariance=False,
    )
    return [float(mu), cases.snr(image, truth), float(ssim)]


def measure(name: str, level: float, data: Path | None, folder: Path) -> dict[str, Any]:
    case = problem(name, level, data)
    found = {
        label: pwp.reconstruct(case.counts, case.model, criterion=criterion, calibrate=False)
        for label, criterion in CRITERIA.items()
    }
    result = {
        label: [*quality(selection.mu.item(), selection.image, case.truth), selection.warnings]
        for label, selection in found.items()
    }
    result["Best"] = [*quality(*cases.best(case, result["Risk"][0]), case.truth), []]
    if level in DRAWN_LEVELS:
        folder.mkdir(parents=True, exist_ok=True)
        draw(case, found, f"{name}, {level:g}").savefig(folder / f"{name}-{level:g}.png")
    return result


def draw(case: cases.Case, found: dict[str, pwp.Selection], title: str) -> Figure:
    figure = Figure(figsize=(15, 7), layout="constrained")
    figure.suptitle(title)
    curves, pictures = figure.subfigures(2, 1)
    discrepancy, white, snr, ssim = curves.subplots(1, 4)
    for label in "ADP", "NEDP", "PWP", "Centred W":
        axes = discrepancy if label.endswith("DP") else white
        axes.loglog(
            found[label].mus, found[label].scores + (axes is discrepancy), ".-", label=label
        )
    discrepancy.axhline(1, color="gray")
    points = [quality(s.mu.item(), s.image, case.truth) for s in found.values()]
    swept = [quality(*pair, case.truth) for pair in cases.sweep(case, points[2][0])]
    for column, axes in enumerate((snr, ssim), 1):
        axes.semilogx(*np.array(sorted(points + swept)).T[[0, column]], color="gray")
        for label, point in zip(found, points, strict=True):
            axes.plot(point[0], point[column], "o", label=label)
    for axes, name in (discrepancy, "KL / target"), (white, "W"), (snr, "SNR"), (ssim, "SSIM"):
        axes.set(xlabel="μ", title=name)
        axes.set_xscale("log", base=2**0.5)
        axes.xaxis.set_major_formatter("{x:.2g}")
        axes.legend()
    images = {"Truth": case.truth, "Counts": case.counts} | {k: s.image for k, s in found.items()}
    for axes, (label, image) in zip(pictures.subplots(1, 7), images.items(), strict=True):
        axes.imshow(
            image, cmap="gray", vmin=0, vmax=None if label == "Counts" else case.truth.max()
        )
        axes.set(title=label, xticks=[], yticks=[])
    return figure


def cell(mu: float, snr: float, ssim: float, warnings: list[str]) -> str:
    return f"{mu:.3g} / {snr:.2f} / {ssim:.3f}" + "†" * any("root" in text for text in warnings)


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--only", nargs="+", help="the images to run")
    options = parser.parse_args()
    others = ["satellite", "cells", "brain"] if options.data else ["camera", "cell", "retina"]
    folder = options.work / "paper"
    for name in options.only or ["shepp_logan", *others]:
        rows = []
        for level in LEVELS:
            compute = functools.partial(measure, name, level, options.data, folder)
            result = records.remembered(folder, f"{name}-{level}", compute)
            rows.append([level, *(cell(*values) for values in result.values())])
        text = records.table(["Level", *CRITERIA, "Best"], rows)
        if name == "shepp_logan":
            columns = [[f"{mu:g} / {snr:.2f}" for mu, snr in own] for own in PUBLISHED.values()]
            header = ["Level", *(f"The paper's {label}" for label in PUBLISHED)]
            text += "\n\n" + records.table(header, zip(LEVELS, *columns, strict=True))
        records.publish(name, text, options.write and name in ("shepp_logan", *cases.PUBLIC))
    print(f"\nThe figures are in {folder}")


if __name__ == "__main__":
    main()
