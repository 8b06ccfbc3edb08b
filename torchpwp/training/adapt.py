"""Adapt the shipped network to the counts that it is about to restore."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import nn

from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp._backend.distributed import alone
from torchpwp.operators.base import LinearOperator
from torchpwp.training.checkpoints import pretrained
from torchpwp.training.train import train

STEPS = 200


def check_adaptable(operator: LinearOperator) -> None:
    if operator.image_ndim == 3 and operator.scan_geometry() is not None:
        raise ValueError(
            'the prior "adapt" does not serve a cone, as each of its steps would hold whole '
            'volumes; use "network", or train on a small scan with batch_size=1'
        )


def adapted(
    counts: Any,
    model: Any,
    steps: int = STEPS,
    *,
    calibrate: bool,
    callback: Callable[[int, float], None] | None = None,
) -> tuple[nn.Module, Diagnostic]:
    first = model[0] if isinstance(model, list | tuple) else model
    check_adaptable(first.operator)
    network = pretrained("network").prior
    with alone():
        run = train(counts, model, network, steps=steps, calibrate=calibrate, callback=callback)
    if run.best_step == 0:
        return network, finding("not-adapted", steps=len(run.losses))
    return network, finding("adapted", steps=run.best_step)
