"""Over-relaxation, which every block of the iteration applies to its multiplier."""

from __future__ import annotations

import torch
from torch import Tensor

RELAXATION = 1.8


def relax(old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """The multiplier to keep, and the one that pushes on x: ρ + β(Mx − t) in the paper's terms."""
    change = new - old
    return torch.add(old, change, alpha=RELAXATION), new + change
