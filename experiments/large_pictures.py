"""The benchmark's rows for the calls that people make on a camera's full frame."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from unittest import mock

import torch
from torch import Tensor

import torchpwp as pwp
from experiments import cases
from experiments.timing import Row, at_most, race
from torchpwp.solvers.network import unet


def _collage(side: int) -> Tensor:
    """Four photographs of 256×256, repeated and turned."""
    pictures = [cases.picture(name) for name in ("camera", "astronaut", "coins", "brick")]
    count = side // 256
    tiles = [pictures[(n + n // count * (count > 2)) % 4].rot90(n // 4) for n in range(count**2)]
    return torch.cat([torch.cat(tiles[n : n + count], 1) for n in range(0, count**2, count)])


def rows() -> Iterator[Row]:
    _, counts, truth = cases.deblurring(_collage(1024), 20, boundary="reflect", sigma=1.2)
    images: dict[object, Tensor] = {}

    def restore(prior: object) -> None:
        images[prior] = pwp.restore(counts, sigma=1.2, prior=prior).image

    def directly() -> None:
        with mock.patch.object(unet, "_FEWEST_CHANNELS", math.inf):
            restore(pwp.pretrained("network").prior)

    works = [functools.partial(restore, prior) for prior in ("auto", "network")]
    auto, alone, direct = race(*works, directly, rounds=3)
    scores = [f"{cases.snr(images[prior], truth):.2f}" for prior in ("auto", "network")]
    work = '`restore`, 1024×1024, `sigma=1.2, prior="auto"`'
    yield [*at_most(work, auto, alone, "times the network alone"), scores[0]]
    peer = "times the same by PyTorch's convolutions"
    yield [*at_most("The network alone", alone, direct, peer), scores[1]]

    def search(case: cases.Case) -> None:
        images[len(case.truth)] = pwp.reconstruct(case.counts, case.model).image

    large, small = (cases.deblurring(_collage(n), 20, boundary="reflect") for n in (2048, 512))
    times = race(functools.partial(search, large), functools.partial(search, small), rounds=3)
    row = at_most("`reconstruct` under TV, 2048×2048", *times, "times 512×512")
    yield [*row, f"{cases.snr(images[2048], large.truth):.2f}"]
