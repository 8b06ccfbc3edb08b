"""What the rows share: the device, timing on it, comparisons, and test problems."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import torchpwp as pwp
from experiments import cases, timing

Rows = dict[str, Callable[[], str]]  # By name. Each gives its figures, and raises if it fails.


class Skipped(Exception):
    """The row does not apply to this machine."""


class Bench(NamedTuple):
    device: torch.device
    toy: bool

    def seconds(self, work: timing.Work) -> float:
        """The mean time of a call and of the device's work on it, after a first call."""

        def awaited() -> None:
            work()
            if self.device.type != "cpu":
                torch.accelerator.synchronize(self.device)

        if not self.toy:
            awaited()
        return timing.seconds(awaited, 0 if self.toy else 0.1)

    def timed(self, work: timing.Work) -> str:
        return timing.duration(self.seconds(work))


def plain_code() -> contextlib.AbstractContextManager[Any]:
    return mock.patch.dict(os.environ, {"TORCHPWP_KERNELS": "0"})


def within(error: float, most: float, name: str) -> str:
    """The figure in words. Raise if it is too large, or NaN."""
    if not error <= most:
        raise ArithmeticError(f"{name} by {error:.1e}, and may be by {most:.0e}")
    return f"{name} by {error:.1e}"


def distance(found: Tensor, expected: Tensor) -> float:
    """Relative, in the Euclidean norm."""
    return float((found.detach() - expected.detach()).norm() / expected.detach().norm())


def worst_distance(found: tuple[Tensor, ...], expected: tuple[Tensor, ...]) -> float:
    return float(np.max([distance(*pair) for pair in zip(found, expected, strict=True)]))


def by(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def circular_cone(size: int, views: int) -> pwp.ConeBeam:
    angles = np.arange(views) * 2 * np.pi / views
    scan = {"source_distance": 2 * size, "detector_distance": 2 * size, "detector_size": 2}
    return pwp.ConeBeam((size,) * 3, angles, (size, size), **scan)


def problem(kind: str, size: int, batch: int, device: torch.device) -> cases.Case:
    """A batch of phantoms under "deblurring" or "CT", simulated on the device."""
    truth = cases.shepp_logan(size).to(device).expand(batch, -1, -1)
    if kind == "CT":
        model = pwp.Transmission(pwp.Radon(cases.scaled_scan(size, min(size, 90))), 1000.0)
    else:
        model = pwp.Emission(pwp.Blur(pwp.gaussian_psf(5, 1.0)), background=0.1, exposure=40)
    return cases.Case(model.to(device), model.sample(truth), truth)
