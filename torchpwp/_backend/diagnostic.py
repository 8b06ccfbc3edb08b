"""`Diagnostic`, and how to merge the diagnostics of many samples into one list."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from torchpwp._backend.sentences import WARNINGS, sentence

Level = Literal["warning", "note"]


@dataclass(frozen=True)
class Diagnostic:
    """Something that was found, decided or corrected. The manual lists every code.

    Attributes:
        code: Its kind, which stays the same from one version to the next.
        level: "warning" for a reason to distrust the result, and "note" for the rest.
        message: A sentence for people. Its wording may change, so read the other fields in code.
        values: The figures behind it, by name. Where it stands for several samples or slices, they
            are those of the first.
        location: Any of "samples" or "slices" (flat indices), "channel" and "pixel". It is empty
            if the finding concerns the whole.

    >>> result = reconstruct(torch.zeros(8, 8), Emission(Identity()))
    >>> [found.code for found in result.diagnostics if found.level == "warning"]
    ['no-counts']
    """

    code: str
    level: Level
    message: str
    values: dict[str, Any] = field(default_factory=dict)
    location: dict[str, Any] = field(default_factory=dict)


def finding(code: str, location: dict[str, Any] | None = None, /, **values: Any) -> Diagnostic:
    """Return the diagnostic of this code, with its level, its sentence and plain values."""
    values = {name: np.asarray(value).tolist() for name, value in values.items()}
    location = location or {}
    prefix = f"channel {location['channel']}: " if "channel" in location else ""
    message = prefix + sentence(code, values | location)
    return Diagnostic(code, "warning" if code in WARNINGS else "note", message, values, location)


def located(diagnostic: Diagnostic, **location: Any) -> Diagnostic:
    """Return the diagnostic with more entries in its location."""
    return finding(diagnostic.code, diagnostic.location | location, **diagnostic.values)


def messages(diagnostics: Iterable[Diagnostic], level: Level) -> list[str]:
    """Return the sentences of the diagnostics of one level."""
    return [found.message for found in diagnostics if found.level == level]


def once_each(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Return the diagnostics without repeats, counting other figures as no difference."""
    kinds: dict[Hashable, Diagnostic] = {}
    for found in diagnostics:
        kinds.setdefault(_kind(found), found)
    return list(kinds.values())


def gathered(
    by_sample: Sequence[Sequence[Diagnostic]], leading: Sequence[int], noun: str
) -> list[Diagnostic]:
    """Merge the samples' diagnostics.

    Those that differ only in their figures become one, which names its samples.
    """
    if len(by_sample) == 1:
        return list(by_sample[0])
    kinds: dict[Hashable, dict[int, Diagnostic]] = {}
    for sample, diagnostics in enumerate(by_sample):
        for found in diagnostics:
            kinds.setdefault(_kind(found), {}).setdefault(sample, found)
    merged = []
    for alike in kinds.values():
        samples, first = list(alike), next(iter(alike.values()))
        message = f"{noun}s {_runs(samples, leading)}: {first.message}"
        if len(samples) == 1:
            message = f"{noun} {_index(samples[0], leading).strip('()')}: {first.message}"
        elif len({found.message for found in alike.values()}) > 1:
            message += f" (the figures are those of {noun} {_index(samples[0], leading)})"
        location = first.location | {f"{noun}s": samples}
        merged.append(replace(first, message=message, location=location))
    return merged


def _kind(found: Diagnostic) -> Hashable:
    """Return a key that is equal for diagnostics that differ only in their figures."""
    words = (np.ravel(v) for v in found.values.values() if np.asarray(v).dtype.kind in "Ub")
    return found.code, *itertools.chain(*words)


def _index(sample: int, leading: Sequence[int]) -> str:
    """Return a flat index as text, in the user's leading dimensions."""
    index = tuple(int(i) for i in np.unravel_index(sample, leading))
    return str(index[0] if len(index) == 1 else index)


def _runs(samples: list[int], leading: Sequence[int]) -> str:
    """Return the samples as text, with runs of three or more as ranges."""
    runs = []
    for _, pairs in itertools.groupby(enumerate(samples), lambda pair: pair[1] - pair[0]):
        run = [_index(sample, leading) for _, sample in pairs]
        runs += run if len(run) < 3 else [f"{run[0]}-{run[-1]}"]
    return ", ".join(runs)
