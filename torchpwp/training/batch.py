"""A batch of counts with its physics, and the split of its photons into seen and unseen ones."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpwp._backend import checks
from torchpwp._backend.batches import concatenate, map_tensors, take
from torchpwp.models.base import CountModel, Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.basis import Basis
from torchpwp.operators.maps import LinearMap
from torchpwp.solvers.network.own import flat_guide, samples_of


@dataclass(frozen=True)
class Batch:
    """Photons to fit, and independent ones to judge the fit by.

    The guide has one row for each sample, and every other tensor one for each of its channels.
    """

    seen: Likelihood
    unseen: Tensor  # Scaled to have the same mean as the counts in `seen`.
    truth: Tensor | None
    guide: Tensor | None
    model: CountModel  # Its arrays and its operator are outdated by those here.
    operator: LinearOperator
    rows: tuple[int, ...]  # Their places under an operator that differs by row.
    channel_axis: tuple[int, ...]  # Its length, if the user's counts have one.
    extras: tuple[dict[str, Any], ...] = ()  # The user's other keys, for each sample.
    margins: tuple[int, ...] = ()  # Pixels at a crop's edges, into which light came from outside.

    @property
    def channels(self) -> int:
        """How many rows make one sample."""
        return math.prod(self.channel_axis)

    @property
    def physics(self) -> LinearOperator:
        """The operator for these very rows."""
        operator = self.operator
        return operator.of(self.rows) if isinstance(operator, ByRow) else operator

    def split(self, share: float, generator: torch.Generator | None) -> Batch:
        """Hold out this share of the seen photons."""
        seen, unseen = self.seen.split(share, generator)
        return replace(self, seen=seen, unseen=unseen)

    def samples(self, first: int, last: int) -> Batch:
        """The samples from `first` up to, but without, `last`."""
        own, rows = slice(first, last), slice(first * self.channels, last * self.channels)
        part = take(replace(self, guide=None), rows)
        guide = None if self.guide is None else self.guide[own]
        return replace(part, guide=guide, rows=self.rows[rows], extras=self.extras[own])

    def kind(self) -> tuple[Any, ...]:
        """Return a key that is equal for batches that can be joined."""
        tensors = *vars(self.seen).values(), self.truth, self.guide
        shapes = tuple(t.shape[1:] if isinstance(t, Tensor) else None for t in tensors)
        response = self.model._closed_form() or self.model
        physics = self.operator.matrix_key() or self.operator
        return physics, response, shapes, self.channel_axis, self.margins


def batch_of(
    item: Mapping[str, Any], model: CountModel, operator: LinearOperator, channels: int
) -> Batch:
    """Check an item against its model, and flatten it. `operator` comes from `for_rows`."""
    counts, ndim = checks.as_float(item["counts"], "counts").detach(), operator.data_ndim
    checks.check_ndim(counts, ndim, "counts")
    leading = tuple(counts.shape[:-ndim])
    samples, count = samples_of(leading, channels), math.prod(leading)
    seen = map_tensors(
        lambda tensor: tensor.detach().expand(count, *tensor.shape[1:]), model.likelihood_of(counts)
    )
    truth, guide = item.get("truth"), item.get("guide")
    shape = () if truth is None and guide is None else operator.image_shape_for(seen.counts)
    if truth is not None:
        truth = checks.as_float(truth, "truth").detach()
        if truth.shape != (wanted := (*leading, *shape)):
            raise ValueError(f"truth has shape {tuple(truth.shape)}, but the images have {wanted}")
        checks.check_values(truth, "truth")
        truth = truth.reshape(count, *shape).to(counts)
    if guide is not None:
        guide = flat_guide(guide, samples, shape).to(counts)
    has_axis = channels > 1 or (len(leading) > 1 and leading[-1] == 1)
    axis = (channels,) if has_axis else ()
    return Batch(seen, seen.counts, truth, guide, model, operator, tuple(range(count)), axis)


def joined(batches: Sequence[Batch]) -> Batch:
    """One batch from several of the same kind."""
    rows = itertools.chain.from_iterable(batch.rows for batch in batches)
    extras = itertools.chain.from_iterable(batch.extras for batch in batches)
    return replace(concatenate(batches), rows=tuple(rows), extras=tuple(extras))


def grouped(samples: Sequence[Batch]) -> list[Batch]:
    """Join the samples that share an operator and a shape."""
    kinds: dict[Hashable, list[Batch]] = {}
    for sample in samples:
        kinds.setdefault(sample.kind(), []).append(sample)
    return [joined(group) for group in kinds.values()]


def for_rows(operator: LinearOperator, leading: tuple[int, ...]) -> LinearOperator:
    """The operator, held fixed, for any choice of rows from counts of these leading dimensions."""
    if any(parameter.requires_grad for parameter in operator.parameters()):
        operator = copy.deepcopy(operator).requires_grad_(False)
    return ByRow(operator, leading) if operator._sample_shape() else operator


class ByRow(LinearOperator):
    """An operator that differs by row. It is made ready for all once, and cut for each batch."""

    def __init__(self, operator: LinearOperator, leading: tuple[int, ...]) -> None:
        super().__init__()
        self.operator, self.leading, self.rows = operator, leading, [0]
        self.image_ndim, self.data_ndim = operator.image_ndim, operator.data_ndim
        self.periodic = operator.periodic
        self._ready: dict[Hashable, Any] = {}

    def of(self, rows: Sequence[int]) -> ByRow:
        chosen = copy.copy(self)
        chosen.rows = list(rows)
        return chosen

    def forward(self, x: Tensor) -> Tensor:
        shape = tuple(x.shape[-self.image_ndim :])
        data = self.as_linear_map(shape, x).forward(x.reshape(-1, *shape))
        return data.reshape(*x.shape[: -self.image_ndim], *data.shape[1:])

    def adjoint(self, y: Tensor) -> Tensor:
        flat = y.reshape(-1, *y.shape[-self.data_ndim :])
        images = self.as_linear_map(self.image_shape_for(flat), y).adjoint(flat)
        return images.reshape(*y.shape[: -self.data_ndim], *images.shape[1:])

    def image_shape_for(self, data: Tensor) -> tuple[int, ...]:
        one = data.reshape(-1, *data.shape[-self.data_ndim :])[0]
        return self.operator.image_shape_for(one.expand(*self.leading, *one.shape))

    def scan_geometry(self) -> None:
        return None

    def is_convolution(self, shape: tuple[int, ...], like: Tensor | None = None) -> bool:
        return self.operator.is_convolution(shape, like)

    def convolution_kernel(self, shape: tuple[int, ...]) -> Tensor | None:
        return self.operator.convolution_kernel(shape)

    def cropped(
        self, shape: tuple[int, ...], window: tuple[slice, ...] | None = None
    ) -> LinearOperator | None:
        if (inner := self.operator.cropped(shape, window)) is self.operator:
            return self
        return None if inner is None else ByRow(inner, self.leading)

    def _convolves(self) -> bool | None:
        return self.operator._convolves()

    def as_linear_map(self, shape: tuple[int, ...], like: Tensor, leading: Any = ()) -> LinearMap:
        if (key := ("map", *shape)) not in self._ready:
            self._ready[key] = self.operator.as_linear_map(shape, like, self.leading)
        return take(self._ready[key], self.rows)

    def gram_bound(self, basis: Basis, like: Tensor, leading: Any = ()) -> Tensor:
        if (key := ("bound", *basis.shape)) not in self._ready:
            self._ready[key] = self.operator.gram_bound(basis, like, self.leading)
        return take(self._ready[key], self.rows)
