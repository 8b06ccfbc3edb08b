"""Operators made ready for one flat batch, with no checks left to run.

What differs between samples is a field, so that `take` can cut a map as it does a tensor.
"""

from __future__ import annotations

import collections
import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchpwp._backend.batches import Each
from torchpwp._backend.linear import TensorMap


class LinearMap(Protocol):
    """H and Hᵀ on flat batches of (samples, ...). A single sample stands for all."""

    @property
    def forward(self) -> TensorMap: ...

    @property
    def adjoint(self) -> TensorMap: ...


class Shared(NamedTuple):
    """The same map for every sample."""

    forward: TensorMap
    adjoint: TensorMap


@dataclass(frozen=True)
class OneByOne:
    """A map of its own for each sample."""

    maps: Each

    def forward(self, x: Tensor) -> Tensor:
        return self._apply([each.forward for each in self.maps], x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply([each.adjoint for each in self.maps], y)

    @staticmethod
    def _apply(functions: list[TensorMap], x: Tensor) -> Tensor:
        """Apply each function to its own sample."""
        if len(functions) == 1:
            return functions[0](x)
        samples = x.expand(len(functions), *x.shape[1:]).split(1)
        return torch.cat([f(sample) for f, sample in zip(functions, samples, strict=True)])


@dataclass(frozen=True)
class WholeBatch:
    """A map that knows a sample by its place, so must always see all `leading` places."""

    whole: Shared
    leading: tuple[int, ...]
    places: Each

    def forward(self, x: Tensor) -> Tensor:
        return self._apply(self.whole.forward, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply(self.whole.adjoint, y)

    def _apply(self, function: TensorMap, x: Tensor) -> Tensor:
        """Put the samples at their places in a whole batch, and apply the function to that."""
        count, shape = math.prod(self.leading), x.shape[1:]
        places = tuple(self.places) * (len(x) if len(self.places) == 1 else 1)
        x = x.expand(len(places), *shape)

        def on_all(batch: Tensor) -> Tensor:
            result = function(batch.reshape(*self.leading, *shape))
            return result.reshape(count, *result.shape[len(self.leading) :])

        if places == tuple(range(count)):
            return on_all(x)
        # A sample that is asked for several times takes a further pass each time.
        seen: collections.Counter[int] = collections.Counter()
        slots = []
        for place in places:
            slots.append(seen[place] * count + place)
            seen[place] += 1
        index = torch.tensor(slots, device=x.device)
        passes = x.new_zeros(max(seen.values()) * count, *shape).index_copy(0, index, x)
        return torch.cat([on_all(batch) for batch in passes.split(count)])[index]
