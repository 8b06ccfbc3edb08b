"""Score learned priors against TV on unseen images, with μ chosen by whiteness on both sides."""

from __future__ import annotations

import argparse
import functools
import statistics
from collections.abc import Callable, Iterator

import numpy as np
import torch

import torchpwp as pwp
from experiments import cases, records, training_data

OBJECTIVES = ("whiteness", "thinning", "whiteness+thinning", "supervised")
SHORT_RUN = {"steps": 400, "batch_size": 4}
Row = list[object]


def quality(case: cases.Case, prior: pwp.Prior | None) -> float:
    return cases.snr(pwp.reconstruct(case.counts, case.model, prior).image, case.truth)


def best_tv(case: cases.Case) -> float:
    return cases.snr(cases.best(case, 2.0)[1], case.truth)


def gains(problems: list[cases.Case], prior: pwp.Prior) -> list[float]:
    return [quality(case, prior) - quality(case, None) for case in problems]


def photographs(
    options: argparse.Namespace, peak: float, sigma: float = 1.0
) -> tuple[list[str], list[cases.Case]]:
    names = [*training_data.TEST, *(cases.PUBLIC if options.data else [])]
    pictures = (cases.picture(name, options.data) for name in names)
    return names, [cases.deblurring(image, peak, 0, "reflect", sigma) for image in pictures]


def sections(options: argparse.Namespace, flux: float) -> tuple[list[str], list[cases.Case]]:
    names, scan = list(training_data.TEST[:4]), cases.scaled_scan(128, 96)
    images = [training_data.in_disc(cases.picture(name, size=128)) for name in names]
    problems = [cases.tomography(0.4 * image, flux, scan) for image in images]
    if options.data:
        brain = cases.picture("brain", options.data)
        problems.append(
            cases.tomography(0.4 * brain, flux, cases.paper_scan(tuple(brain.shape), 0.04))
        )
    return names + ["brain"] * bool(options.data), problems


SHIPPED = {
    "restore": (photographs, ["Peak", "σ"], [(2, 1), (10, 1), (100, 1), (10, 0), (10, 2.5)]),
    "ct": (sections, ["Flux"], [(50,), (500,)]),
}


def shipped(options: argparse.Namespace, name: str) -> str:
    make, header, settings = SHIPPED[name]
    rows = []
    for setting in settings:
        names, problems = make(options, *setting)
        compute = functools.partial(gains, problems, pwp.pretrained(name, problems[0].model).prior)
        key = "-".join(map(str, (name, *setting)))
        found = records.remembered(options.work / "priors", key, compute)
        rows.append([*setting, f"**{statistics.mean(found):+.2f}**", *(f"{g:+.2f}" for g in found)])
    return records.table([*header, "Mean", *names], rows)


def objectives(options: argparse.Namespace) -> Iterator[Row]:
    problems, frames = photographs(options, 10)[1], functools.cache(training_data.frames)

    def mean(key: str, score: Callable[[cases.Case], float]) -> float:
        return statistics.mean(
            records.remembered(options.work / "priors", key, lambda: list(map(score, problems)))
        )

    @functools.cache
    def trained(objective: str) -> pwp.Prior:
        model, counts, truth = frames()
        truth = truth if objective == "supervised" else None
        folder = options.work / "priors" / objective
        return pwp.train(
            counts, model, objective=objective, truth=truth, directory=folder, **SHORT_RUN
        ).prior

    scores = {
        "TV": mean("tv", lambda case: quality(case, None)),
        "TV at its best μ": mean("best", best_tv),
    }
    for name in OBJECTIVES:
        scores[f'`"{name}"`'] = mean(name, lambda case: quality(case, trained(name)))  # noqa: B023
    for name, score in scores.items():
        yield [name, f"{score:.2f}", f"{score - scores['TV']:+.2f}"]


def confocal(options: argparse.Namespace) -> Iterator[Row]:
    """Train on the top half's photons, at the level of the test. Score the bottom half."""
    full = np.load(options.data / "confocal" / "counts.npy")
    rng, model = np.random.default_rng(0), pwp.Emission(pwp.Identity())
    parts = rng.multinomial(full[:128], [1 / 6] * 6).transpose(2, 0, 1)
    folder = options.work / "priors" / "confocal"
    prior = pwp.train(
        parts, model, objective="whiteness+thinning", directory=folder, **SHORT_RUN
    ).prior
    inputs = [rng.binomial(full[128:], 1 / 16) for _ in range(4)]
    tests = [
        cases.Case(model, torch.tensor(y), torch.tensor((full[128:] - y) / 15)) for y in inputs
    ]
    priors = {
        "TV": None,
        '`"restore"`': pwp.pretrained("restore", model).prior,
        "Trained on the top half": prior,
    }
    for name, own in priors.items():
        yield [name, f"{statistics.mean(quality(case, own) for case in tests):.2f}"]
        if own is None:
            yield ["TV at its best μ", f"{statistics.mean(map(best_tv, tests)):.2f}"]


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--only", nargs="+", default=["restore", "ct", "objectives", "confocal"])
    options = parser.parse_args()
    for name in options.only:
        if name == "objectives":
            text = records.table(["Prior", "SNR, dB", "Over TV"], objectives(options))
        elif name != "confocal":
            text = shipped(options, name)
        elif options.data:
            text = records.table(["Prior", "SNR, dB"], confocal(options))
        else:
            continue
        records.publish(name, text, options.write)


if __name__ == "__main__":
    main()
