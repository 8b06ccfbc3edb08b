"""A small CNN that says where, and along which filters, an image should be smoothed."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpwp._backend.batches import channels_last
from torchpwp._backend.checks import check_integer

# Heuristics that bring the features near 1, and bound the output. Stored weights depend on them.
_DETAIL_GAIN, _RESIDUAL_GAIN, _DARK, _LARGEST_LOG_WEIGHT = 8, 3, 0.05, 6.0


class WeightNetwork(nn.Module):
    """Maps a guide (samples, 2, H, W) to positive weights (samples, outputs, H, W), 1 at first.

    The guide holds a quick TV reconstruction and a noisy least-squares one, both in units of the
    noise. So one network serves every count level.

    Args:
        outputs: How many weight maps it gives.
        width: The channels of each hidden layer.
        depth: The number of residual blocks.

    >>> WeightNetwork()(torch.ones(1, 2, 8, 8)).shape
    torch.Size([1, 1, 8, 8])
    """

    def __init__(self, outputs: int = 1, *, width: int = 32, depth: int = 3) -> None:
        super().__init__()
        self.outputs, self.width = check_integer(outputs, "outputs"), check_integer(width, "width")
        self.depth = check_integer(depth, "depth")
        # It works at half the resolution, which is four times cheaper and sees twice as far.
        self.first = nn.Conv2d(4 * 3, width, 3, padding=1)
        self.blocks = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for _ in range(depth))
        self.last = nn.Conv2d(width, outputs, 1)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)  # type: ignore[arg-type]

    def forward(self, guide: Tensor) -> Tensor:
        """The weights for `guide`, which is (samples, 2, H, W) in units of the noise."""
        if guide.ndim != 4:
            raise ValueError(f"WeightNetwork needs 2-D images, not shape {tuple(guide.shape[2:])}")
        height, width = guide.shape[-2:]
        guide = functional.pad(guide, (0, width % 2, 0, height % 2), "replicate")
        pilot, noisy = guide.split(1, 1)
        local = functional.avg_pool2d(functional.pad(pilot, (3,) * 4, "replicate"), 7, 1)
        brightness = (local + _DARK) / (pilot.mean((2, 3), keepdim=True) + _DARK)
        detail, residual = _DETAIL_GAIN * (pilot - local), _RESIDUAL_GAIN * (noisy - pilot)
        features = [detail.asinh(), residual.asinh(), brightness.log()]
        hidden = functional.pixel_unshuffle(torch.cat(features, 1), 2).to(self.first.weight.dtype)
        hidden = self.first(channels_last(hidden))
        for block in self.blocks:
            hidden = hidden + block(functional.silu(hidden))
        # Smooth maps: a blur hides fine patterns from the data, so no loss would punish them.
        logs = self.last(functional.silu(hidden))
        coarse = (_LARGEST_LOG_WEIGHT * (logs / _LARGEST_LOG_WEIGHT).tanh()).exp()
        fine = functional.interpolate(coarse, scale_factor=2.0, mode="bilinear")
        return fine[..., :height, :width].to(guide.dtype).contiguous()
