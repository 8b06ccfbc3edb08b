"""Run under `torchrun`: find this process's rank, and suit `DistributedDataParallel`.

That wrapper must not copy one rank's physics over the others'. It broadcasts all buffers and frozen
parameters, except those that its outermost module names. A layer inside a user's network cannot
reach that list, so a hook extends it as the wrapper is built.
"""

from __future__ import annotations

import contextlib
import contextvars
import datetime
import gc
import os
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook

from torchpwp._backend.devices import made_current
from torchpwp._backend.modes import inside_data_parallel

_alone = contextvars.ContextVar("alone", default=False)


class Ranks(NamedTuple):
    """This process's rank, and the number of ranks."""

    rank: int
    size: int

    def wait(self) -> None:
        """Wait until every rank has come here."""
        if self.size > 1:
            dist.barrier()


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Act as the only rank inside the block, for work that one does while the others wait."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


@contextlib.contextmanager
def joined(device: torch.device | None = None) -> Iterator[Ranks]:
    """Use the caller's process group if there is one. Otherwise make one for the duration.

    `device` is that of the tensors that the ranks will exchange, if any.
    """
    if _alone.get():
        yield Ranks(0, 1)
        return
    device = device or torch.device("cpu")
    makes_group = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized()
    with made_current(device):
        if makes_group:
            backend = "nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo"
            # One rank may wait for hours while another finishes its slices.
            dist.init_process_group(backend, timeout=datetime.timedelta(days=1))
        try:
            active = dist.is_available() and dist.is_initialized()
            yield Ranks(dist.get_rank(), dist.get_world_size()) if active else Ranks(0, 1)
        finally:
            if makes_group:
                gc.collect()  # A DistributedDataParallel that outlives its group can deadlock.
                dist.destroy_process_group()


Class = TypeVar("Class", bound=type[nn.Module])
_classes: list[type[nn.Module]] = []


def rank_local(cls: Class) -> Class:
    """Mark a class whose untrained tensors, and those of its parts, each rank keeps."""
    _classes.append(cls)
    return cls


def using_all_parameters(layer: nn.Module, image: Tensor) -> Tensor:
    """Return `image`, made to depend on every parameter of the layer with a zero gradient.

    `DistributedDataParallel` waits for every gradient, though a call may have brought its own μ,
    model or prior.
    """
    if not inside_data_parallel():
        return image
    return image + sum(
        p.flatten()[:0].sum().to(image) for p in layer.parameters() if not p.is_sparse
    )


def _exempt(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    """Tell a new `DistributedDataParallel` not to broadcast the tensors of `rank_local` classes."""
    if not isinstance(parent, nn.parallel.DistributedDataParallel) or child is None:
        return
    fixed = {
        id(tensor)
        for module in child.modules()
        if isinstance(module, tuple(_classes))
        for tensor in (*module.buffers(), *(p for p in module.parameters() if not p.requires_grad))
    }
    named = (*child.named_buffers(remove_duplicate=False), *child.named_parameters())
    parent.parameters_to_ignore.update(key for key, tensor in named if id(tensor) in fixed)


register_module_module_registration_hook(_exempt)
