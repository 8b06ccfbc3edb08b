"""Word messages: once each, with the samples that they concern, and with hints."""

from __future__ import annotations

import difflib
import itertools
import re
from collections.abc import Collection, Sequence

import numpy as np

_FIGURE = re.compile(r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?")


def gathered(messages: Sequence[Sequence[str]], leading: Sequence[int], noun: str) -> list[str]:
    """`messages` has a list for each sample. Those that differ only in their figures are one."""
    if len(messages) == 1:
        return list(messages[0])
    kinds: dict[str, dict[int, str]] = {}
    for sample, own in enumerate(messages):
        for text in own:
            kinds.setdefault(_FIGURE.sub("", text), {}).setdefault(sample, text)
    lines = []
    for texts in kinds.values():
        samples, text = list(texts), next(iter(texts.values()))
        if len(samples) == 1:
            lines.append(f"{noun} {_index(samples[0], leading).strip('()')}: {text}")
            continue
        if len(set(texts.values())) > 1:
            text += f" (the figures are those of {noun} {_index(samples[0], leading)})"
        lines.append(f"{noun}s {_runs(samples, leading)}: {text}")
    return lines


def _index(sample: int, leading: Sequence[int]) -> str:
    index = tuple(int(i) for i in np.unravel_index(sample, leading))
    return str(index[0] if len(index) == 1 else index)


def _runs(samples: list[int], leading: Sequence[int]) -> str:
    runs = []
    for _, pairs in itertools.groupby(enumerate(samples), lambda pair: pair[1] - pair[0]):
        run = [_index(sample, leading) for _, sample in pairs]
        runs += run if len(run) < 3 else [f"{run[0]}-{run[-1]}"]
    return ", ".join(runs)


def once_each(texts: Sequence[str]) -> list[str]:
    """The first of those that differ only in their figures."""
    kinds: dict[str, str] = {}
    for text in texts:
        kinds.setdefault(_FIGURE.sub("", text), text)
    return list(kinds.values())


def nearest(word: str, choices: Collection[str]) -> str:
    """A "did you mean" clause, or nothing when no choice is close."""
    matches = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f" (did you mean {matches[0]!r}?)" if matches else ""
