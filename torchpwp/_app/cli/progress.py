"""A progress bar on stderr."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from torchpwp._app import scheduler


class Bar(scheduler.Progress):
    def __init__(self, progress: Progress, label: str, total: int) -> None:
        # How many solves one search takes is not known beforehand, so its bar only pulses.
        self._task = progress.add_task(label, total=total if total > 1 else None, status="")
        self._progress, self._timed = progress, False
        self._training: TaskID | None = None

    def reach(self, done: int) -> None:
        if self._timed:
            self._progress.update(self._task, completed=done)
        else:  # What an earlier run finished says nothing of the speed.
            self._progress.reset(self._task, completed=done, status="")
            self._progress.advance(self._task, 0)
            self._timed = True

    def train(self, step: int, steps: int) -> None:
        if self._training is None:
            self._training = self._progress.add_task("Adapting", total=steps, status="")
        self._progress.update(self._training, completed=step, status=f"step {step} of {steps}")

    def say(self, status: str) -> None:
        self._progress.update(self._task, status=status)


@contextlib.contextmanager
def progress_bar(label: str, total: int = 1, *, hidden: bool = False) -> Iterator[Bar]:
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        *([TimeRemainingColumn(), TextColumn("left")] if total > 1 else []),
        TextColumn("{task.fields[status]}", markup=False),
    )
    disable = hidden or not console.is_terminal
    with Progress(
        *columns, console=console, transient=True, disable=disable, speed_estimate_period=math.inf
    ) as progress:
        yield Bar(progress, label, total)
