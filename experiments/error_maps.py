"""Set the stated errors beside the real ones, on test pictures and on measured frames."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

import numpy as np

import torchpwp as pwp
from experiments import cases, family, random_cameras, records, training_data

Row = list[object]


def quarters(pairs: list[tuple[np.ndarray, np.ndarray]]) -> Row:
    """Each picture's pixels are sorted by their stated error, in units of its mean."""
    ratios, spans = [], []
    for stated, real in pairs:
        parts = np.array_split(np.argsort(stated, None), 4)
        told, found = (
            np.array([np.mean(v.ravel()[p] ** 2) ** 0.5 for p in parts]) for v in (stated, real)
        )
        ratios.append(found / told)
        spans.append(found[0] / found[-1])
    typical = np.median(ratios, 0)
    extremes = f"{np.min(ratios):.2f} to {np.max(ratios):.2f}"
    within = f"{(np.abs(np.array(ratios) - 1.25) <= 0.75).all(1).sum()} of {len(pairs)}"
    span = f"{1 / np.median(spans):.1f}"
    return [*(f"{ratio:.2f}" for ratio in typical), extremes, within, span]


def rows(options: argparse.Namespace) -> Iterator[Row]:
    pictures = [cases.picture(name, size=128) for name in training_data.TEST]
    slices = [0.4 * training_data.in_disc(picture) for picture in pictures[:4]]
    tasks = {
        name: [
            cases.deblurring(x, peak, 0, "reflect", sigma) for x in pictures for peak in (3, 100)
        ]
        for name, sigma in (("Denoising", 0), ("Deblurring", 1.2))
    }
    scan = cases.scaled_scan(128, 96)
    tasks["CT"] = [cases.tomography(x, flux, scan) for x in slices for flux in (100.0, 2000.0)]
    tasks["PET and SPECT"] = [family.drawn(k, s) for k in ("PET", "SPECT") for s in range(500, 504)]
    for prior in "network", "tv":
        for name, problems in tasks.items():
            found = (pwp.reconstruct(c.counts, c.model, prior, errors=True) for c in problems)
            both = zip(found, problems, strict=True)
            pairs = [(r.error.numpy(), (r.image - c.truth).numpy()) for r, c in both]
            yield [f"{name}, `{prior}`", *quarters(pairs)]
            if name in ("CT", "PET and SPECT"):
                bodies = ((c.truth > 0.01 * c.truth.mean()).numpy() for c in problems)
                inside = [(a[body], b[body]) for (a, b), body in zip(pairs, bodies, strict=True)]
                yield ["The same, without the air", *quarters(inside)]
    if options.data:
        pairs = []
        for name in random_cameras.FRAMES:
            stored = np.load(options.data / "frames" / f"{name}.npz")
            result = pwp.restore(stored["frame"], prior="network", errors=True)
            reference = stored["reference"].astype(float)
            line = np.polyfit(reference.ravel(), stored["frame"].ravel().astype(float), 1)
            pairs.append((result.error, result.image - np.polyval(line, reference)))
        yield ["Measured frames, `network`", *quarters(pairs)]


def main() -> None:
    options = records.parser(__doc__).parse_args()
    header = [
        "Problem",
        "Best quarter",
        "Second",
        "Third",
        "Worst",
        "Any picture's",
        "All within 0.5 to 2",
        "Worst over best",
    ]
    records.publish("errors", records.table(header, rows(options)), options.write)


if __name__ == "__main__":
    main()
