"""Keep `DistributedDataParallel` from copying one rank's physics over the others'.

It broadcasts all buffers and frozen parameters, except those that its outermost module names. A
layer inside a user's network cannot reach that list, so a hook extends it as the wrapper is built.
"""

from __future__ import annotations

from typing import TypeVar

from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook

Class = TypeVar("Class", bound=type[nn.Module])
_classes: list[type[nn.Module]] = []


def rank_local(cls: Class) -> Class:
    """Each rank keeps the untrained tensors of such a module, and of those inside it."""
    _classes.append(cls)
    return cls


def _exempt(parent: nn.Module, name: str, child: nn.Module | None) -> None:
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
