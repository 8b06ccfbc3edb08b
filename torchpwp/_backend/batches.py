"""Helpers for flat batches, in which all leading dimensions are one axis of samples.

A tensor whose first axis has length 1 is shared by every sample.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


class Each(tuple):
    """A Python object for each sample, which `take` cuts as it does a tensor."""

    def __getitem__(self, samples: Any) -> Any:
        if isinstance(samples, Tensor | list):
            return Each(self[int(sample)] for sample in samples)
        found = super().__getitem__(samples)
        return Each(found) if isinstance(samples, slice) else found


def flatten_samples(tensor: Tensor, leading: Sequence[int], ndim: int) -> Tensor:
    """Flatten a tensor that broadcasts against `leading` plus `ndim` trailing dimensions."""
    tensor = tensor.reshape((1,) * (len(leading) + ndim - tensor.ndim) + tuple(tensor.shape))
    trailing = tensor.shape[len(leading) :]
    if any(size != 1 for size in tensor.shape[: len(leading)]):
        tensor = tensor.expand(*leading, *trailing)
    return tensor.reshape(-1, *trailing)


def restore_leading(tensor: Tensor, leading: Sequence[int]) -> Tensor:
    """Unflatten the axis of samples into the user's leading dimensions."""
    return tensor.reshape((*leading, *tensor.shape[1:]))


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value per sample so that it broadcasts against `like`."""
    return values.reshape((-1,) + (1,) * (like.ndim - 1))


def sample_mean(tensor: Tensor) -> Tensor:
    """Return each sample's mean."""
    return tensor.flatten(1).mean(1)


def sample_rms(tensor: Tensor) -> Tensor:
    """Return each sample's root mean square."""
    flat = tensor.flatten(1)
    return torch.linalg.vector_norm(flat, dim=1) / flat.shape[1] ** 0.5


def channels_last(maps: Tensor) -> Tensor:
    """Lay the maps out with channels last, in a way that `vmap` accepts."""
    return maps.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)


def middle_plane(image: Tensor) -> Tensor:
    """One sample as a 2-D picture. A volume gives its middle slice."""
    while image.ndim > 2:
        image = image[len(image) // 2]
    return image.reshape(-1, image.shape[-1])


def map_tensors(
    function: Callable[..., Any], record: Record, *others: Any, leaves: Any = Tensor
) -> Record:
    """Apply `function` to the tensors of nested dataclasses, field by field."""
    if isinstance(record, leaves):
        return function(record, *others)
    if not dataclasses.is_dataclass(record) or isinstance(record, type):
        return record
    changes = {
        field.name: map_tensors(
            function, *(getattr(r, field.name) for r in (record, *others)), leaves=leaves
        )
        for field in dataclasses.fields(record)
    }
    return dataclasses.replace(record, **changes)


def take(record: Record, samples: Tensor | slice | list[int]) -> Record:
    """The given samples of a record. Shared tensors stay shared."""
    return map_tensors(
        lambda rows: rows if len(rows) == 1 else rows[samples], record, leaves=(Tensor, Each)
    )


def concatenate(records: Sequence[Record]) -> Record:
    """Join records along the axis of samples, tensor by tensor."""
    if len(records) == 1:
        return records[0]
    return map_tensors(lambda *tensors: torch.cat(tensors), *records)
