"""The residual U-Net of the shipped weights, and its fast convolutions."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpwp._backend import checks
from torchpwp._backend.batches import channels_last
from torchpwp._backend.kernels.dispatch import recycling
from torchpwp._backend.kernels.fusion import Kernels, fused
from torchpwp._backend.modes import autocast_dtype
from torchpwp.priors.base import Prior, Regularizer, Scene
from torchpwp.solvers.network.evidence import STEPS, TRAITS

FINE, COARSE = STEPS + 3, 4  # Input maps at the full resolution, and at half of it.
_TILE = 768  # A tile has about its square in pixels.


class Network(Prior):
    """A residual U-Net that corrects an image from its residual. `Unrolled` runs it in stages.

    A new one is untrained. `pretrained("network", model)` has the shipped weights. See Ronneberger,
    Fischer and Brox, "U-Net: convolutional networks for biomedical image segmentation" (2015).

    Args:
        widths: The channels at each level. The first works at half the image's resolution.
        blocks: The residual blocks at the lowest level. The others have one down and one up.
        tempered: Whether its stages are held back where the contrast is far above the noise: the
            corrections in denoising, and the ringing in deblurring. The shipped weights are. A
            `state_dict` brings its own setting.

    >>> Unrolled(Emission(Identity()), Network((8, 16), 1))(torch.ones(16, 16)).shape
    torch.Size([16, 16])
    """

    def __init__(
        self,
        widths: Sequence[int] = (64, 96, 160),
        blocks: int = 2,
        *,
        tempered: bool = False,
    ) -> None:
        super().__init__()
        self.widths = checks.check_shape(widths, "widths")
        self.blocks = checks.check_integer(blocks, "blocks")
        pairs = list(itertools.pairwise(self.widths))
        self.first = Convolution(4 * FINE + COARSE, self.widths[0])
        self.embedding = nn.Linear(TRAITS + 1, sum(self.widths))
        self.before = nn.ModuleList(_Block(width) for width, _ in pairs)
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, 2, bias=False) for a, b in pairs)
        self.middle = nn.Sequential(*(_Block(self.widths[-1]) for _ in range(blocks)))
        self.up = nn.ModuleList(nn.Conv2d(b, 4 * a, 1, bias=False) for a, b in pairs)
        self.after = nn.ModuleList(_Block(width) for width, _ in pairs)
        self.last = Convolution(self.widths[0], 4 * (1 + STEPS), bias=False)
        nn.init.zeros_(self.last.weight)
        self.register_buffer("tempering", torch.ones(()) if tempered else None)

    @property
    def tempered(self) -> bool:
        """Whether its corrections shrink at a high contrast."""
        return getattr(self, "tempering", None) is not None

    def forward(self, fine: Tensor, coarse: Tensor, traits: Tensor) -> Tensor:
        """A change and four gates, (samples, 5, H, W). Large maps are taken in tiles.

        Args:
            fine: (samples, 7, H, W) of the image's detail and its residuals, in units of the noise.
            coarse: (samples, 4, H, W) of smooth maps of the image and of the count level.
            traits: (samples or 1, 8) numbers that describe the physics and the stage.
        """
        (height, width), stride = fine.shape[-2:], 2 ** len(self.widths)
        maps = torch.cat([fine, coarse], 1).to(self.first.weight.dtype)
        if height % stride or width % stride:
            maps = functional.pad(maps, (0, -width % stride, 0, -height % stride), "replicate")
        biases = self.embedding(traits.to(maps.dtype)).expand(len(maps), -1)[..., None, None]
        together = max(1, _TILE**2 // maps.shape[-2:].numel())
        parts = zip(maps.split(together), biases.split(together), strict=True)
        with recycling():
            outputs = _joined([self._in_tiles(*part) for part in parts], 0)
        return outputs[..., :height, :width].to(fine.dtype)

    def extra_repr(self) -> str:
        return f"widths={self.widths}, blocks={self.blocks}"

    def regularizer_for(self, scene: Scene) -> Regularizer:
        raise TypeError("a Network has no proximal map for ADMM; use Unrolled(model, network)")

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """Load weights, together with the `tempered` that they were trained with."""
        for unused in "beside", "gates":  # Stored weights may have layers for neighbouring frames.
            state.pop(f"{prefix}{unused}.weight", None)
        if f"{prefix}first.weight" in state and (f"{prefix}tempering" in state) != self.tempered:
            mark = None if self.tempered else self.first.weight.new_ones(())
            self.register_buffer("tempering", mark)
        super()._load_from_state_dict(state, prefix, *others)

    def _in_tiles(self, maps: Tensor, biases: Tensor) -> Tensor:
        """Run the network, in overlapping tiles if the maps are large.

        Each tile has all that its pixels can see, so the result is that of the whole.
        """
        stride = 2 ** len(self.widths)
        reach = stride * (2 * self.blocks + 5)

        if maps.shape[2:].numel() <= (_TILE + 2 * reach) ** 2:
            return self._whole(maps, biases)

        def spans(size: int, most: float) -> list[tuple[slice, slice]]:
            step = stride * math.ceil(size / stride / math.ceil(size / most))
            starts = [(at, min(at, reach)) for at in range(0, size, step)]
            return [(slice(at - m, at + step + reach), slice(m, m + step)) for at, m in starts]

        columns, rows = spans(maps.shape[3], _TILE / 0.75), []
        for top, y in spans(maps.shape[2], _TILE * 0.75):
            tiles = [self._whole(maps[..., top, left], biases)[..., y, x] for left, x in columns]
            rows.append(_joined(tiles, 3))
        return _joined(rows, 2)

    def _whole(self, maps: Tensor, biases: Tensor) -> Tensor:
        """Run the U-Net on maps whose sides are multiples of its stride."""
        fine, coarse = maps[:, :FINE], maps[:, FINE:]
        halved = [functional.pixel_unshuffle(fine, 2), functional.avg_pool2d(coarse, 2)]
        hidden = self.first(channels_last(torch.cat(halved, 1)))
        *upper, lowest = biases.split(list(self.widths), 1)
        skips = []
        for bias, block, down in zip(upper, self.before, self.down, strict=True):
            skips.append(block(hidden.add_(bias)))
            hidden = down(skips[-1])
        hidden = self.middle(hidden.add_(lowest))
        for up, block in zip(reversed(self.up), reversed(self.after), strict=True):
            hidden = block(_doubled(up(hidden), skips.pop()))
        return _doubled(self.last(hidden))


def _joined(parts: list[Tensor], dim: int) -> Tensor:
    """Concatenate the parts, without copying a single one."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def _doubled(hidden: Tensor, added: Tensor | None = None) -> Tensor:
    """A pixel shuffle that moves whole runs of channels, which is fast when they come last."""
    samples, channels, height, width = hidden.shape
    quarters = hidden.permute(0, 2, 3, 1).reshape(samples, height, width, 2, channels // 2)
    quarters = quarters.transpose(2, 3)
    if added is not None:  # The sum takes its layout, so the shuffle needs no pass of its own.
        quarters = added.permute(0, 2, 3, 1).reshape(quarters.shape) + quarters
    return quarters.reshape(samples, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)


class _Block(nn.Module):
    """A residual block of two convolutions."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.inner = Convolution(width, width)
        self.outer = Convolution(width, width, bias=False)

    def forward(self, hidden: Tensor) -> Tensor:
        return self.outer(self.inner(hidden).relu_()).add_(hidden)


# Below these, transforming the filters or the maps costs more than it saves.
_FEWEST_PIXELS, _FEWEST_CHANNELS = 512, 48
_plain = functools.partial(functional.conv2d, padding=1)


class Convolution(nn.Conv2d):
    """A 3×3 convolution. Large ones take Winograd's form on the CPU, for twice the speed."""

    def __init__(self, inputs: int, outputs: int, *, bias: bool = True) -> None:
        super().__init__(inputs, outputs, 3, padding=1, bias=bias)

    def _get_name(self) -> str:
        return "Conv2d"  # A stored training state is matched by its network's repr.

    def forward(self, maps: Tensor) -> Tensor:
        if not (
            maps.is_cpu
            and maps.dtype == self.weight.dtype == torch.float32
            and autocast_dtype(maps.device) is None
            and max(self.in_channels, self.out_channels) >= _FEWEST_CHANNELS
            and maps[:, 0].numel() >= _FEWEST_PIXELS
        ):
            return super().forward(maps)
        bias = maps.new_zeros(self.out_channels) if self.bias is None else self.bias
        inputs = maps, self.weight, bias
        return fused(Kernels("winograd", None), lambda *given: (_plain(*given),), inputs)[0]
