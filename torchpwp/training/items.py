"""Read the items of a dataset, and give each of their samples its physics."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import default_collate

from torchpwp._backend import checks
from torchpwp.models.base import CountModel
from torchpwp.solvers.inputs import checked_model
from torchpwp.training.batch import Batch, batch_of, for_rows

Item = dict[str, Any]
Physics = CountModel | Callable[[Item], CountModel]

_OUR_KEYS = "counts", "truth", "guide"
_PHYSICS_KEYS = {"exposure", "flux", "background", "read_noise", "mask", "psf", "angles"}
_AS_A_FUNCTION = "put it in the items, as dicts, and make model a function of the batch"


def is_packed(item: Any) -> bool:
    """Whether it holds several things, and is not one array."""
    if isinstance(item, list | tuple):
        return len(item) > 0 and getattr(item[0], "ndim", 0) > 0
    return isinstance(item, Mapping)


def as_dict(item: Any) -> Item:
    """An item as a dict, whether it came as counts, as a (counts, truth) pair or as a dict."""
    if not is_packed(item):
        return {"counts": checks.as_float(item, "counts")}
    if isinstance(item, Mapping):
        if "counts" not in item:
            raise ValueError(f'an item must have the key "counts", but has {list(item)}')
        return {**item, "counts": checks.as_float(item["counts"], "counts")}
    if len(item) > 2:
        raise ValueError(
            f"an item holds {len(item)} arrays, but must be counts, a (counts, truth) pair or a "
            f"dict; if an item has physics of its own, {_AS_A_FUNCTION}"
        )
    return as_dict(dict(zip(_OUR_KEYS, item, strict=False)))


def collated(items: Sequence[Item]) -> Item:
    """A batch of items, as a `DataLoader` makes it. Values that it cannot stack become lists."""

    def stacked(values: list[Any]) -> Any:
        if isinstance(values[0], np.ndarray):  # PyTorch takes no flipped or read-only array.
            values = [np.array(value) for value in values]
        try:
            return default_collate(values)
        except TypeError:
            return values

    return {
        key: stacked([item[key] for item in items]) for key in items[0] if items[0][key] is not None
    }


class Reader:
    """Turns batches of items into single samples, each with its model and its operator."""

    def __init__(self, model: Physics, channels: int, keeps_extras: bool) -> None:
        is_function = callable(model) and not isinstance(model, type | CountModel)
        self.fixed = None if is_function and not hasattr(model, "adjoint") else checked_model(model)
        self._function, self.channels, self.keeps_extras = model, channels, keeps_extras
        self._for_rows = functools.lru_cache(8)(for_rows)

    def samples(self, batch: Item, entry: tuple[int, int] | None = None) -> list[Batch]:
        """The samples of a batch.

        `entry` is (its index, the number of items), if the batch is one item of a dataset. A fixed
        model then has its rows along the items.
        """
        model = self._model_of(batch)
        leading, first = tuple(batch["counts"].shape[: -model.operator.data_ndim]), 0
        if entry is not None and self.fixed is not None:
            self._check_rows(batch["counts"].ndim, entry[1])
            model = model.for_entry(entry[0], batch["counts"].ndim - 1)
            leading, first = (entry[1], *leading[1:]), entry[0]
        per_row = leading if model.operator._sample_shape() else ()
        whole = batch_of(batch, model, self._for_rows(model.operator, per_row), self.channels)
        rows = tuple(first * len(whole.rows) + row for row in whole.rows)
        whole = replace(whole, rows=rows, model=self.fixed or model)
        places = batch["counts"].shape[: -model.operator.data_ndim - len(whole.channel_axis)]
        if self.keeps_extras:
            whole = replace(whole, extras=extras_of(batch, places))
        return [whole.samples(index, index + 1) for index in range(places.numel())]

    def rows(self, ndim: int) -> set[int]:
        """The lengths over 1 that a fixed model has along the first of so many axes of counts."""
        if (model := self.fixed) is None or ndim <= model.operator.data_ndim + (self.channels > 1):
            return set()
        arrays = (getattr(model, name) for name in model._array_names())
        lengths = {len(array) for array in arrays if array.ndim == ndim}
        return lengths.union(model.operator._sample_shape()[:1]) - {1}

    def check_same_for_all(self, ndim: int, cause: str) -> None:
        """Refuse a fixed model that differs from item to item."""
        if self.rows(ndim):
            raise ValueError(f"the model has a row for each item, but {cause}; {_AS_A_FUNCTION}")

    def _check_rows(self, ndim: int, items: int) -> None:
        """Raise if a fixed model has rows, but not one for each item."""
        if other := self.rows(ndim) - {items}:
            raise ValueError(
                f"the model has {min(other)} rows, but there are {items} items; if each has "
                f"physics of its own, {_AS_A_FUNCTION}"
            )

    def _model_of(self, batch: Item) -> CountModel:
        """Return the model of a batch: the fixed one, or what the user's function gives."""
        if self.fixed is None:
            with torch.no_grad():
                model = self._function(dict(batch))
            if not isinstance(model, CountModel):
                raise TypeError(
                    f"model(batch) must return a CountModel, not {type(model).__name__}"
                )
            return model
        if not self.keeps_extras and (unused := sorted(_PHYSICS_KEYS.intersection(batch))):
            raise ValueError(
                f"the items have {' and '.join(unused)}, which a fixed model would ignore; make "
                "model a function of the batch, or leave that out of the items"
            )
        return self.fixed


def extras_of(batch: Mapping[str, Any], samples: Sequence[int]) -> tuple[Item, ...]:
    """The user's own keys for each sample. A value without the samples' axes goes to them all."""

    def own(value: Any, place: tuple[int, ...]) -> Any:
        for index, length in zip(place, samples, strict=True):
            is_listed = isinstance(value, list) or getattr(value, "ndim", 0) > 0
            if not is_listed or len(value) != length:
                break
            value = value[index]
        return value

    others = {key: value for key, value in batch.items() if key not in _OUR_KEYS}
    places = itertools.product(*map(range, samples))
    return tuple({key: own(value, place) for key, value in others.items()} for place in places)
