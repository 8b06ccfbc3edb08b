"""Muon (Jordan et al., 2024) for a network's hidden convolutions, and Adam for the rest.

PyTorch's own takes only matrices, and always computes in bfloat16, which many processors emulate.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torchpwp.solvers.network.unet import Network

_MOMENTUM = 0.95  # This, and the steps and coefficients of `_orthogonal`, are Jordan's.
_EDGES = ("first", "last")
# Heuristics: Adam's learning rate over Muon's, and its betas.
_ADAM_LR_FACTOR, ADAM_BETAS = 0.15, (0.9, 0.99)


class Muon(torch.optim.Adam):
    """The optimizer. Its user sets each group's `lr` to its `lr_factor` times the learning rate."""

    def __init__(self, network: nn.Module) -> None:
        trainable = [p for p in network.parameters() if p.requires_grad]
        hidden = [p for p in trainable if p.ndim >= 4]
        if isinstance(network, Network):
            edges = [m.weight for n, m in network.named_children() if n in _EDGES]
            hidden = [p for p in hidden if all(p is not edge for edge in edges)]
        else:
            hidden = [p for p in hidden if min(p.shape[:2]) > 1]
        rest = [p for p in trainable if all(p is not other for other in hidden)]
        groups = [
            {"params": hidden, "lr_factor": 1.0},
            {"params": rest, "lr_factor": _ADAM_LR_FACTOR},
        ]
        super().__init__(groups, betas=ADAM_BETAS)

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        """Move the hidden filters along their orthogonalized momentum, and the rest by Adam."""
        group = self.param_groups[0]
        for weight in group["params"]:
            if weight.grad is None:
                continue
            gradient, weight.grad = weight.grad, None  # So that Adam passes over it.
            state = self.state[weight]
            if not state:
                state.update(step=torch.zeros(()), momentum=torch.zeros_like(weight))
            momentum = state["momentum"].lerp_(gradient, 1 - _MOMENTUM)
            ahead = gradient.lerp_(momentum, _MOMENTUM).movedim(1, -1)
            matrix = ahead.flatten(1)
            update = _orthogonal((matrix / (matrix.norm() + 1e-20)).float())
            scale = max(1, matrix.shape[0] / matrix.shape[1]) ** 0.5
            weight.movedim(1, -1).add_(update.reshape(ahead.shape), alpha=-group["lr"] * scale)
        super().step()


def _orthogonal(matrix: Tensor) -> Tensor:
    """Newton–Schulz steps, which bring the singular values of a matrix of norm 1 near to 1.

    They are taken on its Gram matrix, which is a ninth as large.
    """
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    gram, product = (
        matrix @ matrix.T,
        torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device),
    )
    for remaining in reversed(range(5)):
        polynomial = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        polynomial.diagonal().add_(3.4445)
        product = polynomial @ product
        if remaining:
            gram = polynomial @ gram @ polynomial
    return product @ matrix
