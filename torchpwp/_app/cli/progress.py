"""Show progress on stderr: a bar on a terminal, and an occasional line through a pipe."""

from __future__ import annotations

import contextlib
import datetime
import math
import time
from collections.abc import Iterator, Sequence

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
from torchpwp._backend.diagnostic import Diagnostic

_BETWEEN_LINES = 30.0  # Seconds.


class Bar(scheduler.Progress):
    """Shows a job's progress through rich."""

    def __init__(self, progress: Progress, label: str, total: int) -> None:
        # How many solves one search takes is not known beforehand, so its bar only pulses.
        self._task = progress.add_task(label, total=total if total > 1 else None, status="")
        self._progress, self._timed = progress, False
        self._training: TaskID | None = None
        self._status, self._next_line = "", math.inf
        self.told = set[str]()  # The messages that need not be repeated at the end.

    def tell(self, found: Sequence[Diagnostic]) -> None:
        """Print the findings. The job is a long one, so from now on a pipe gets lines too."""
        for one in found:
            if one.message not in self.told:
                self.told.add(one.message)
                self._print(f"{one.level}: {one.message}")
        if self._progress.disable:
            self._next_line = time.monotonic() + _BETWEEN_LINES

    def expect(self, seconds: float) -> None:
        self._print(f"the solve should take about {_clock(seconds)}")

    def iterate(self, done: int) -> None:
        self._update(f"iteration {done}" + (f", after {self._status}" if self._status else ""))

    def reach(self, done: int) -> None:
        if self._timed:
            self._progress.update(self._task, completed=done)
        else:  # What an earlier run finished says nothing of the speed.
            self._progress.reset(self._task, completed=done, status="")
            self._progress.advance(self._task, 0)
            self._timed = True
        self._update(self._status)

    def train(self, step: int, steps: int) -> None:
        if self._training is None:
            self._training = self._progress.add_task("Adapting", total=steps, status="")
        self._progress.update(self._training, completed=step, status=f"step {step} of {steps}")

    def say(self, status: str) -> None:
        self._status = status
        self._update(status)

    def _update(self, status: str) -> None:
        """Set the bar's status, and print a line if one is due through a pipe."""
        self._progress.update(self._task, status=status)
        if time.monotonic() >= self._next_line:
            self._next_line, task = time.monotonic() + _BETWEEN_LINES, self._progress.tasks[0]
            done = f"{task.completed:.0f} of {task.total:.0f} done" if task.total else ""
            left = f"{_clock(task.time_remaining)} left" if task.time_remaining else ""
            self._print(f"{task.description}: {', '.join(filter(None, (done, left, status)))}")

    def _print(self, line: str) -> None:
        """Print a line above the bar."""
        self._progress.console.out(line, highlight=False)


def _clock(seconds: float) -> str:
    """Return the seconds as H:MM:SS."""
    return str(datetime.timedelta(seconds=round(seconds)))


@contextlib.contextmanager
def progress_bar(label: str, total: int = 1, *, hidden: bool = False) -> Iterator[Bar]:
    """Yield a `Bar` for `total` pieces of work, which disappears afterwards."""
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
        bar = Bar(progress, label, total)
        bar.awaits_a_forecast = not hidden
        yield bar
