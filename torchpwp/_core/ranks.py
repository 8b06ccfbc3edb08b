"""Find this process's place under `torchrun`."""

from __future__ import annotations

import contextlib
import datetime
import gc
import os
from collections.abc import Iterator
from typing import NamedTuple

import torch.distributed as dist


class Ranks(NamedTuple):
    rank: int
    size: int

    def wait(self) -> None:
        if self.size > 1:
            dist.barrier()


@contextlib.contextmanager
def joined(backend: str = "gloo") -> Iterator[Ranks]:
    """Use the caller's process group if there is one. Otherwise make one for the duration."""
    own = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized()
    if own:
        # One rank may wait for hours while another finishes its slices.
        dist.init_process_group(backend, timeout=datetime.timedelta(days=1))
    try:
        active = dist.is_available() and dist.is_initialized()
        yield Ranks(dist.get_rank(), dist.get_world_size()) if active else Ranks(0, 1)
    finally:
        if own:
            gc.collect()  # A DistributedDataParallel that outlives its group can deadlock.
            dist.destroy_process_group()
