"""Whole jobs against the CPU's image, and their peak memory against the estimate."""

from __future__ import annotations

import bisect
import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import psutil
import torch
from torch import Tensor

import torchpwp as pwp
from experiments import cases
from experiments.devices.bench import Bench, Rows, circular_cone, distance, problem, within
from experiments.timing import duration
from torchpwp._app.job import open_job
from torchpwp._app.memory import _LIBRARIES, estimate, plan_slabs
from torchpwp._app.options import CtOptions, RestoreOptions

Posed = tuple[Callable[..., pwp.Restoration], Tensor, dict[str, Any]]

_CPU = torch.device("cpu")
_IMAGES = 3e-2  # Rounding may end a search or a solve a step sooner.


def rows(bench: Bench) -> Rows:
    frame, scan, cone, large = (32, 16, 8, 128) if bench.toy else (512, 256, 64, 1024)
    quickly = {"mu": 1.0, "max_iterations": 20} if bench.toy else {}
    jobs = {
        f"restore with TV, {frame}²": functools.partial(_restoring, frame, prior="tv"),
        f"restore with the network, {frame}²": functools.partial(
            _restoring, frame, prior="network"
        ),
        f"ct, {scan}²": functools.partial(_scanning, scan),
        f"ct of a cone, {cone}³": functools.partial(_scanning_a_cone, cone, **quickly),
        f"restore in tiles, {large}²": functools.partial(_tiling, large),
    }
    return {name: functools.partial(_row, bench, pose) for name, pose in jobs.items()}


def _restoring(size: int, **options: Any) -> Posed:
    counts = problem("deblurring", size, 1, _CPU).counts[0]
    return pwp.restore, counts, {"sigma": 1.0, "gain": 1, "offset": 0} | options


def _tiling(size: int) -> Posed:
    door, counts, options = _restoring(size, prior="tv", mu=3.0)
    with _opened(door, counts, options) as job:
        whole = _footprint(job)
    cut = 1 / 2 if size > 256 else 1 / 16  # Small tiles are mostly their overlap.
    return (
        door,
        counts,
        options | {"max_memory": whole.total - whole.per_pixel * whole.pixels * cut},
    )


def _scanning(size: int) -> Posed:
    model, counts, _ = problem("CT", size, 1, _CPU)
    return pwp.ct, counts[0], {"geometry": model.operator.geometry, "flux": 1000, "prior": "tv"}


def _scanning_a_cone(size: int, **options: Any) -> Posed:
    cone, taper = circular_cone(size, size), torch.hann_window(size, periodic=False)
    truth = taper[:, None, None] * cases.shepp_logan(size) * 8 / size
    counts = pwp.Transmission(pwp.Radon(cone), 1000.0).sample(truth)
    return pwp.ct, counts, {"geometry": cone, "flux": 1000, "prior": "tv"} | options


def _row(bench: Bench, pose: Callable[[], Posed]) -> str:
    door, counts, options = pose()

    def run(device: torch.device) -> tuple[pwp.Restoration, str]:
        start = time.perf_counter()
        return door(counts, device=device, **options), duration(time.perf_counter() - start)

    with _watching_memory(bench.device) as peak:
        found, taken = run(bench.device)
    expected, on_the_cpu = run(_CPU)
    if "max_memory" in options and all(own.code != "tiled" for own in found.diagnostics):
        raise AssertionError("the job was not cut into tiles")
    error = distance(*(torch.from_numpy(result.image) for result in (found, expected)))
    allowed = options.get("max_memory") or _estimated_bytes(door, counts, options)
    memory = f"{max(peak) / 2**20:.0f} MB, estimated {allowed / 2**20:.0f} MB"
    memory += f", of which {_LIBRARIES >> 20} MB for libraries"
    if bench.device.type == "cuda" and max(peak) > allowed:
        raise MemoryError(f"the peak was {memory}")
    where = "on the device" if bench.device.type == "cuda" else "in the process, with earlier rows"
    times = f"a first run {taken}, CPU {on_the_cpu}"
    return f"{within(error, _IMAGES, 'image off')}; {times}; peak {where} {memory}"


@contextlib.contextmanager
def _watching_memory(device: torch.device) -> Iterator[list[int]]:
    """Readings in bytes: of the tensors on a CUDA device, and otherwise of the process."""
    readings, done = [], threading.Event()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)  # The tables of earlier rows.
        yield readings
        readings.append(torch.cuda.max_memory_allocated(device) - before)
        return

    def watch() -> None:
        while not readings or not done.wait(0.02):
            readings.append(psutil.Process().memory_info().rss)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield readings
    finally:
        done.set()
        watcher.join()


@contextlib.contextmanager
def _opened(door: Callable[..., Any], counts: Tensor, options: dict[str, Any]) -> Iterator[Any]:
    with contextlib.ExitStack() as files:
        yield open_job((CtOptions if door is pwp.ct else RestoreOptions)(counts, **options), files)


def _footprint(job: Any) -> Any:
    stack, shape = job.measurement.stack, job.measurement.grid.shape
    return estimate(job.options, job.method, stack, job.operators[0], shape)


def _estimated_bytes(door: Callable[..., Any], counts: Tensor, options: dict[str, Any]) -> int:
    """The least `max_memory` under which the job is solved whole."""
    with _opened(door, counts, options) as job:
        if job.cone is None:
            return _footprint(job).total

        def is_whole(megabytes: int) -> bool:
            given = job.options, job.method, job.measurement.stack, job.cone
            with contextlib.suppress(ValueError):  # Not even a slab fits.
                return len(plan_slabs(*given, megabytes << 20)) == 1
            return False

        return bisect.bisect_left(range(1 << 16), True, key=is_whole) << 20
