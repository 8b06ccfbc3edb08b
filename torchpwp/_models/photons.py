"""Split photons at random. The parts of a Poisson count are independent Poisson counts."""

from __future__ import annotations

import torch
from torch import Tensor


def photons_taken(counts: Tensor, share: float, generator: torch.Generator | None) -> Tensor:
    """Each photon is taken with chance `share`. The draw is on the CPU, the same for any device."""
    values = counts.detach().cpu().double()
    # Counts that are no whole numbers go in so many equal pieces.
    whole = torch.maximum(values.round(), values.sign())
    taken = torch.binomial(whole, torch.full_like(whole, share), cpu_generator(generator))
    return (taken * (values / whole.clamp_min(1))).to(counts)


def cpu_generator(generator: torch.Generator | None) -> torch.Generator | None:
    """That of another device seeds a new one."""
    if generator is None or generator.device.type == "cpu":
        return generator
    seed = torch.randint(1 << 24, (2,), generator=generator, device=generator.device).tolist()
    return torch.Generator().manual_seed(seed[0] << 24 ^ seed[1])
