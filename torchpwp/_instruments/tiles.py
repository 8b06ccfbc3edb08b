"""Reconstruct slices that are too large for memory, in tiles under one μ for each slice."""

from __future__ import annotations

import functools
import re
import statistics
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._core.heap import return_free_pages
from torchpwp._core.messages import once_each
from torchpwp._core.ranks import Ranks
from torchpwp._display.board import summary_writer
from torchpwp._instruments import report
from torchpwp._instruments.job import Job
from torchpwp._instruments.measurement import Sample
from torchpwp._instruments.parts import Parts, PartsInMemory
from torchpwp._instruments.solving import Solver, with_the_cameras
from torchpwp._instruments.tiling import Part
from torchpwp._network.unet import Network
from torchpwp._reconstruction.named import weights_by_brightness


def specimen(job: Job, index: int) -> Sample:
    """A slice, or as much of it as fits."""
    sample = job.measurement.sample(index)
    return sample if job.tiling is None else _mosaics(job, sample)[0][1]()


def solve(solver: Solver, parts: Parts | PartsInMemory, ranks: Ranks, logdir: Path | None) -> None:
    job, count = solver.job, len(solver.job.measurement.stack)
    tiling = job.tiling
    assert tiling is not None
    read = functools.lru_cache(maxsize=1)(job.measurement.sample)
    own_slices = range(ranks.rank, count, ranks.size)
    for index in own_slices:
        if not parts.has(f"{index}-mu"):
            with summary_writer(
                logdir / f"slice{index}" if logdir and count > 1 else logdir
            ) as writer:
                parts.save(f"{index}-mu", {}, _choose(solver, read(index), index, writer))
    ranks.wait()
    every = [(index, number) for index in range(count) for number in range(len(tiling))]
    waiting = [(i, n) for i, n in every[ranks.rank :: ranks.size] if not parts.has(f"{i}-{n}")]
    job.notes.append(
        f"to stay within the memory limit, it was solved in {' x '.join(map(str, tiling.counts))} "
        "overlapping tiles"
    )
    if ranks.size == 1 and len(waiting) < len(every):
        job.notes.append(f"resumed with {len(every) - len(waiting)} of {len(every)} tiles finished")
    for place, (index, number) in enumerate(waiting):
        solver.bar.reach(len(every) - (len(waiting) - place) * ranks.size)
        choice = parts.load(f"{index}-mu")[1]
        own = replace(solver, mu=choice["mu"], mean_weight=choice["mean_weight"])
        parts.save(f"{index}-{number}", *_solve_tile(own, read(index), index, tiling.tile(number)))
        return_free_pages()
    ranks.wait()
    read.cache_clear()
    for index in own_slices:
        parts.save(index, *_joined(job, parts, index))


def _cut(sample: Sample, part: Part) -> Sample:
    def own(values: Any) -> Any:
        if not isinstance(values, Tensor) or values.ndim == 0:
            return values
        places = (p if n > 1 else [0] for p, n in zip(part.places, values.shape, strict=True))
        return torch.from_numpy(values.numpy()[np.ix_(*places)])

    return Sample(*map(own, sample))._replace(warnings=[])


def _outer(weights: tuple[np.ndarray, ...]) -> Tensor:
    factors = [own.astype(np.float32) for own in weights]
    return torch.from_numpy(functools.reduce(np.multiply.outer, factors))


def _mosaics(job: Job, sample: Sample) -> list[tuple[Part, Any]]:
    """Each with a function that cuts it out. Those that the mask leaves empty are left out."""

    def cut(part: Part) -> Sample:
        own = _cut(sample, part)
        if all(weights.all() for weights in part.weights):
            return own
        weights = _outer(part.weights) if own.mask is None else _outer(part.weights) * own.mask
        return own._replace(mask=weights > 0, judged=weights == 1 if weights.max() == 1 else None)

    assert job.tiling is not None
    found = [p for p in job.tiling.mosaics() if (mask := cut(p).mask) is None or mask.any()]
    if not found:
        raise ValueError(
            "the mask leaves too little to choose mu from; crop the counts, or give --mu"
        )
    return [(part, functools.partial(cut, part)) for part in found]


def _located(warnings: list[str], part: Part) -> list[str]:
    """With the places that they name counted in the whole."""

    def moved(match: re.Match[str]) -> str:
        places = zip(part.places, match[1].split(","), strict=True)
        return f"at {tuple(int(own[int(place)]) for own, place in places)}"

    return [re.sub(r"at \((\d+(?:, \d+)+)\)", moved, text) for text in warnings]


def _choose(solver: Solver, sample: Sample, index: int, writer: Any) -> dict[str, Any]:
    """One μ for a slice, and what the search says of its model."""
    facts = {"mu": solver.mu, "mean_weight": None, "warnings": sample.warnings, "notes": []}
    searches = solver.mu is None and not (
        solver.prior == "network" or isinstance(solver.prior, Network)
    )
    mosaics = _mosaics(solver.job, sample) if searches or solver.prior == "weighted-tv" else []
    if solver.prior == "weighted-tv":
        tasks = (solver.task(cut(), index) for _, cut in mosaics)
        mean = statistics.fmean(
            float(weights_by_brightness(t.operator, t.likelihood, ()).mean()) for t in tasks
        )
        solver, facts["mean_weight"] = replace(solver, mean_weight=mean), mean
    if not searches:
        return facts
    solver = replace(
        solver, job=replace(solver.job, settings=replace(solver.job.settings, debias=False))
    )
    found: list[dict[str, Any]] = []
    seen = 0
    for part, cut in mosaics:
        selection = solver.solve(cut(), index, None if found else writer).selection
        found.append(report.part(selection, _located(selection.warnings, part), drawn=False)[1])
        seen += selection.counts.numel()
        del selection
    notes = once_each([note for own in found for note in own["notes"]])
    if (share := seen / sample.counts.numel()) < 1:
        notes.append(
            f"mu and the model's checks rest on scattered patches, {share:.0%} of the whole"
        )
    # A part with nothing in it has a μ of no meaning, which would upset a plain mean.
    logs = np.log([own["mu"] for own in found])
    typical = np.abs(logs - statistics.median_high(logs)) < 1
    return facts | {
        "mu": float(np.exp(logs[typical].mean())),
        "mus": found[0]["mus"],
        "scores": found[0]["scores"],
        "warnings": with_the_cameras(
            sample, once_each([w for own in found for w in own["warnings"]])
        ),
        "notes": notes,
    }


def _solve_tile(
    solver: Solver, sample: Sample, index: int, part: Part
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    own = _cut(sample, part)
    if own.mask is not None and not own.mask.any():
        empty = torch.zeros_like(own.counts)
        warnings = ["a whole tile is masked, and was left black"]
        return dict.fromkeys(("image", "counts", "residual"), empty), {"warnings": warnings}
    selection = solver.solve(own, index).selection
    # Of an empty tile, the only warning is that it is empty.
    warnings = _located(selection.warnings, part) if own.counts.any() else []
    tensors, facts = report.part(selection, warnings, drawn=False)
    middle = sample.counts.shape[0] // 2
    if own.counts.ndim == 2:
        tensors |= {"counts": selection.counts, "residual": selection.residual}
    elif middle in part.places[0]:
        plane = int(np.argmax(np.where(part.places[0] == middle, part.weights[0] + 1, 0)))
        tensors |= {"counts": selection.counts[plane], "residual": selection.residual[plane]}
    return tensors, facts


def _joined(
    job: Job, parts: Parts | PartsInMemory, index: int
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """A slice's part, from those of its tiles."""
    tiling = job.tiling
    assert tiling is not None
    image, planes = torch.zeros(tiling.shape), torch.zeros(2, *tiling.shape[-2:])
    choice, solved, warnings = parts.load(f"{index}-mu")[1], [], []
    for number in range(len(tiling)):
        (tensors, facts), part = parts.load(f"{index}-{number}"), tiling.tile(number)
        weighted = (tensors["image"] * _outer(part.weights)).numpy()
        used = [np.flatnonzero(weights) for weights in part.weights]
        places = [own[chosen] for own, chosen in zip(part.places, used, strict=True)]
        image.numpy()[np.ix_(*places)] += weighted[np.ix_(*used)]
        for plane, name in zip(planes.numpy(), ("counts", "residual"), strict=True):
            if name in tensors and tensors[name].ndim == 2:
                plane[np.ix_(*places[-2:])] = tensors[name].numpy()[np.ix_(*used[-2:])]
        solved += [facts] * ("mu" in facts)
        warnings += facts["warnings"]
    notes = once_each(choice["notes"] + [note for own in solved for note in own["notes"]])
    facts = solved[0] | {k: choice[k] for k in ("mus", "scores") if k in choice}
    facts |= {
        "converged": all(own["converged"] for own in solved),
        "warnings": once_each(choice["warnings"] + warnings),
        "notes": notes,
    }
    drawn = (
        {"counts": planes[0], "residual": planes[1]}
        if index == len(job.measurement.stack) // 2
        else {}
    )
    return {"image": image, **drawn}, facts
