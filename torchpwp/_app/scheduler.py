"""Share a job's pieces among the ranks, and keep the finished ones so that a run can resume."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from torchpwp._app.options import Options
from torchpwp._app.paths import hidden_beside
from torchpwp._backend.batches import middle_plane
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp._backend.distributed import Ranks
from torchpwp._backend.version import __version__
from torchpwp.io.tensors import read_tensors, write_tensors
from torchpwp.selection.curve import Trial
from torchpwp.selection.result import Selection

_KIND = "torchpwp finished piece"
_MOST_HASHED = 1 << 30  # Bytes of input, which take a second or two.


class Part(NamedTuple):
    """A finished piece of work: its arrays, its facts and its diagnostics."""

    tensors: dict[str, Tensor]
    facts: dict[str, Any]  # What JSON can hold.
    diagnostics: Sequence[Diagnostic]

    @staticmethod
    def of(selection: Selection, *, drawn: bool = False) -> Part:
        """Keep a selection's image and search, and if it is `drawn` what the figure needs."""
        shown = {name: getattr(selection, name) for name in ("counts", "residual") if drawn}
        tensors = {"image": selection.image} | {k: middle_plane(v) for k, v in shown.items()}
        tensors |= {} if selection.error is None else {"error": selection.error}
        facts = {k: getattr(selection, k).tolist() for k in ("mu", "mus", "scores", "converged")}
        facts["criterion"] = selection.criterion
        facts["prior"] = next(iter(selection.priors), None)
        return Part(tensors, facts, selection.diagnostics)


class PartsOnDisk:
    """Finished parts. One counts only under the same options, tiles, input files and version."""

    def __init__(self, output: Path, options: Options, tiling: object = None) -> None:
        self.folder = hidden_beside(output, ".parts")
        stamps = _fingerprints([path for path in options.inputs() if path.is_file()])
        job = json.dumps([__version__, output.name, options.as_json(), stamps, repr(tiling)])
        self._job = hashlib.sha256(job.encode()).hexdigest()

    def __setitem__(self, name: str, part: Part) -> None:
        self.folder.mkdir(0o700, exist_ok=True)  # The result may be a private file.
        described = [self._job, part.facts, list(map(dataclasses.asdict, part.diagnostics))]
        write_tensors(self.folder / f"{name}.part", _KIND, part.tensors, described)

    def __getitem__(self, name: str) -> Part:
        tensors, (job, facts, found) = read_tensors(self.folder / f"{name}.part", _KIND)
        if job != self._job:
            raise ValueError(f"another run is writing to {self.folder}")
        return Part(tensors, facts, [Diagnostic(**fields) for fields in found])

    def __contains__(self, name: str) -> bool:
        with contextlib.suppress(OSError, ValueError):
            return bool(self[name])
        return False

    def discard(self) -> None:
        """Delete the parts and their folder."""
        for pattern in "*.part", ".*.partial":
            for path in self.folder.glob(pattern):
                path.unlink()
        with contextlib.suppress(OSError):
            self.folder.rmdir()


def _fingerprints(files: Sequence[Path]) -> list[Any]:
    """Return what changes with any file's content.

    Size and date alone do not, as copies keep a date. Large inputs are not read for this, and are
    known by their inode and its time of change, which no program can set.
    """
    found: list[Any] = []
    is_small = sum(path.stat().st_size for path in files) <= _MOST_HASHED
    for path in files:
        if is_small:
            with path.open("rb") as file:
                found.append((path.name, hashlib.file_digest(file, "sha256").hexdigest()))
        else:
            own = path.stat()
            found.append((str(path), own.st_size, own.st_mtime_ns, own.st_ctime_ns, own.st_ino))
    return found


Parts = PartsOnDisk | dict[str, Part]
Work = Mapping[str, Callable[[], Part]]


class Progress:
    """Receives reports of how a job is going, and ignores them. The command's `Bar` shows them."""

    awaits_a_forecast = False  # Through `tell` and `expect`, before a scan's first solve.

    def tell(self, found: Sequence[Diagnostic]) -> None:
        """Report what has been found, before a long solve."""

    def expect(self, seconds: float) -> None:
        """Report how long the solve should take."""

    def iterate(self, done: int) -> None:
        """Report how many iterations the present solve has done."""

    def reach(self, done: int) -> None:
        """Report how many pieces are finished."""

    def say(self, status: str) -> None:
        """Report a short status."""

    def train(self, step: int, steps: int) -> None:
        """Report the step that adapting the network has reached."""

    def show(self, trial: Trial) -> None:
        """Report one trial of a search for μ."""
        self.say(f"mu {trial.mu:.3g}, score {trial.score:.5g}")


@dataclass(frozen=True)
class Scheduler:
    """Runs pieces of work on the ranks. The pieces of one call must not depend on each other."""

    parts: Parts
    ranks: Ranks
    progress: Progress

    def run(self, pieces: Work, *, counted: bool = False, in_a_row: int = 1) -> None:
        """Do this rank's unfinished pieces, and wait for the others. `counted` ones move the bar.

        A rank takes `in_a_row` pieces in a row.
        """
        rank, size = self.ranks
        own = [name for at, name in enumerate(pieces) if at // in_a_row % size == rank]
        waiting = [name for name in own if name not in self.parts]
        for done, name in enumerate(waiting):
            if counted:
                self.progress.reach(len(pieces) - (len(waiting) - done) * size)
            self.parts[name] = pieces[name]()
        self.ranks.wait()

    def resumed(self, pieces: Work, noun: str) -> list[Diagnostic]:
        """Say how many pieces an earlier run finished. Several ranks cannot tell."""
        finished = sum(name in self.parts for name in pieces) if self.ranks.size == 1 else 0
        note = finding("resumed", finished=finished, total=len(pieces), pieces=noun)
        return [note] if finished else []
