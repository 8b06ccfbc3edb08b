"""Read the prior that the command is to train."""

from __future__ import annotations

from torch import nn

from torchpwp.reconstruction.methods import NAMES
from torchpwp.training.checkpoints import load_prior


def read_prior(name: str) -> nn.Module | str:
    """One of the names, or the prior in the file of that name."""
    return name if name in NAMES else load_prior(name)
