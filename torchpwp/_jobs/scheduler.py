"""Share a job's pieces among the ranks, and skip those that an earlier run finished."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from torchpwp._core.ranks import Ranks
from torchpwp._diagnostics.diagnostic import Diagnostic, finding
from torchpwp._jobs.parts import Name, Part, Parts
from torchpwp._selection.curve import Trial

Pieces = Mapping[Name, Callable[[], Part]]


class Progress:
    """Is told how a job is going. The command's bar shows it."""

    def reach(self, done: int) -> None: ...

    def say(self, status: str) -> None: ...

    def train(self, step: int, steps: int) -> None: ...

    def show(self, trial: Trial) -> None:
        self.say(f"mu {trial.mu:.3g}, score {trial.score:.5g}")


@dataclass(frozen=True)
class Scheduler:
    """No piece may depend on another of its own call, so no result depends on ranks or a resume."""

    parts: Parts
    ranks: Ranks
    progress: Progress

    def run(self, pieces: Pieces, *, counted: bool = False, together: int = 1) -> None:
        """Return when all ranks have finished. `counted` pieces move the bar.

        A rank takes `together` pieces in a row.
        """
        rank, size = self.ranks
        own = [name for at, name in enumerate(pieces) if at // together % size == rank]
        waiting = [name for name in own if not self.parts.has(name)]
        for done, name in enumerate(waiting):
            if counted:
                self.progress.reach(len(pieces) - (len(waiting) - done) * size)
            self.parts.save(name, pieces[name]())
        self.ranks.wait()

    def once(self, name: Name, work: Callable[[], Part]) -> Part:
        self.run({name: work})
        return self.parts.load(name)

    def resumed(self, pieces: Pieces, noun: str) -> list[Diagnostic]:
        """Under several ranks, another may have finished some just now."""
        finished = sum(map(self.parts.has, pieces)) if self.ranks.size == 1 else 0
        note = finding("resumed", finished=finished, total=len(pieces), pieces=noun)
        return [note] if finished else []
