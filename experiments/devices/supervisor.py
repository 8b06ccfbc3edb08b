"""Run the rows in another process, so that a hang or a crash costs only the rest of one part."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import NamedTuple

import psutil
import torch

from experiments.devices.bench import Bench, Rows, Skipped
from torchpwp._backend.devices import made_current
from torchpwp._backend.kernels.gpu import trust


class Part(NamedTuple):
    name: str
    rows: Callable[[Bench], Rows]
    seconds: float  # It also gets what the parts before it have left over.


@dataclass(frozen=True)
class Result:
    part: str
    row: str
    status: str  # "ok", "skipped", "failed" or "not run".
    text: str
    seconds: float = 0.0


def supervised(parts: Sequence[Part], bench: Bench) -> Iterator[Result]:
    """A result for each row of each part, as soon as it is known."""
    deadline, worker = time.monotonic(), None
    try:
        for part in parts:
            deadline, is_sound = deadline + part.seconds, True
            worker = worker or _Worker(bench)
            for result in worker.results(part, deadline):
                is_sound &= result.status in ("ok", "skipped")
                yield result
            if not is_sound:  # After a fault on a GPU, every later call of that process fails.
                worker.end()
                worker = None
    finally:
        if worker is not None:
            worker.end()


class _Worker:
    def __init__(self, bench: Bench) -> None:
        context = multiprocessing.get_context("spawn")
        self._bench, (self._pipe, theirs) = bench, context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, bench))
        self._process.start()
        theirs.close()

    def results(self, part: Part, deadline: float) -> Iterator[Result]:
        waiting = list(part.rows(self._bench))
        try:
            self._pipe.send(part)
            while waiting and self._pipe.poll(max(deadline - time.monotonic(), 0)):
                yield self._pipe.recv()
                del waiting[0]
            cause = "the part ran out of time; --slack gives it more"
        except (EOFError, ConnectionError):
            self._process.join(5)
            cause = f"the process ended with status {self._process.exitcode}"
        for number, row in enumerate(waiting):
            yield Result(part.name, row, "not run" if number else "failed", cause)

    def end(self) -> None:
        """With the processes that it started, such as the compiler's."""
        if self._process.is_alive():
            for child in psutil.Process(self._process.pid).children(recursive=True):
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.kill()
            self._process.kill()
        self._process.join()


def _serve(pipe: Connection, bench: Bench) -> None:
    with made_current(bench.device), contextlib.suppress(EOFError):
        while True:
            part = pipe.recv()
            for name, row in part.rows(bench).items():
                start = time.monotonic()
                status, text = outcome(row, bench)
                pipe.send(Result(part.name, name, status, text, time.monotonic() - start))


def outcome(row: Callable[[], str], bench: Bench) -> tuple[str, str]:
    """A row's status and text. It fails if a kernel gave way to the plain code."""
    trust._failed.clear()
    torch.manual_seed(0)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "the Triton kernels")
            text = row()
        if trust._failed:  # A job turns some warnings into notes.
            return "failed", f"these kernels fell back: {[key for _, key in trust._failed]}"
        expects_triton = bench.device.type == "cuda" or os.getenv("TORCHPWP_KERNELS") == "triton"
        if expects_triton and not trust.wanted(torch.ones(1, device=bench.device)):
            return "failed", f"Triton is missing or turned off, so plain code gave this: {text}"
    except Skipped as reason:
        return "skipped", str(reason)
    except Exception as error:
        traceback.print_exc()
        return "failed", f"{type(error).__name__}: {error}"[:1000]
    return "ok", text
