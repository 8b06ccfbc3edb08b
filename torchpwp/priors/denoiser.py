"""A denoising network in place of the proximal step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchpwp._backend.checks import check_integer, check_number
from torchpwp._backend.constants import as_it_is_now
from torchpwp._backend.devices import without_tf32
from torchpwp._backend.modes import autocast_to, callers_precision
from torchpwp.priors.base import Prior, Regularizer, Scene

# Over-relaxed steps blow up with a denoiser that is no proximal map. These do not.
_DAMPING = 0.2
_SIGMA = 0.5  # The denoiser's strength, over the noise. Both are heuristics, with no recorded fit.


class Denoiser(Prior):
    """A denoiser as the prior: plug-and-play, or trained through the unrolled iterations.

    The denoiser's strength stays fixed, and μ weighs the data against it. Convergence is assured
    only for a denoiser that is a proximal map, so check `converged`. See Venkatakrishnan, Bouman
    and Wohlberg, "Plug-and-play priors for model based reconstruction" (2013).

    Args:
        module: A module or a function, which maps images (samples, channels, H, W) to images of
            that shape. A module's parameters train, also if one of its methods is given.
        takes_sigma: Call it as `module(images, sigma)`, with one noise level per sample.
        scale: The image value that the module should see as 1.
        channels: How many channels the module sees at once. Above 1, the counts must be
            (..., channels, H, W), and a search finds one μ for all the channels of a sample.

    >>> ADMM(Emission(Identity()), Denoiser(nn.AvgPool2d(3, 1, 1)))(torch.ones(8, 8)).shape
    torch.Size([8, 8])
    """

    def __init__(
        self,
        module: Callable[..., Tensor],
        *,
        takes_sigma: bool = False,
        scale: float = 1.0,
        channels: int = 1,
    ) -> None:
        super().__init__()
        if not callable(module) or isinstance(module, type):
            raise TypeError(f"module must be an nn.Module or a function, not {module!r:.60}")
        if not isinstance(module, nn.Module):
            module = _Function(module)
        self.module, self.takes_sigma = module, takes_sigma
        self.scale = check_number(scale, "scale")
        self.channels = check_integer(channels, "channels")

    def regularizer_for(self, scene: Scene) -> Regularizer:
        noise, channels = scene.noise, self.channels
        if channels > 1:
            if scene.leading[-1:] != (channels,):
                raise ValueError(
                    f"a Denoiser of {channels} channels needs counts whose last leading dimension "
                    f"is {channels}, but their leading dimensions are {scene.leading}"
                )
            noise = noise.reshape(-1, channels).square().mean(1).sqrt().repeat_interleave(channels)
        return _Plugged(as_it_is_now(self), _SIGMA * noise, callers_precision())


class _Function(nn.Module):
    """A function as a module. If it is a method of a module, that one is held as a submodule."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
        is_method = isinstance(owner, nn.Module) and getattr(owner, name, None) == function
        self.owner: object = owner if is_method else function
        self.method: str = name if is_method else "__call__"

    def forward(self, *inputs: Tensor) -> Tensor:
        return getattr(self.owner, self.method)(*inputs)


@dataclass(frozen=True)
class _Plugged(Regularizer):
    """The regularizer whose proximal step is a damped call of a denoiser."""

    prior: Denoiser
    sigma: Tensor
    precision: torch.dtype | None

    @property
    def channels(self) -> int:
        return self.prior.channels

    def penalty(self, automatic: Tensor) -> Tensor:
        """A β that does not move with μ, since a denoiser's fixed point depends on it."""
        return (1 / self.sigma).expand_as(automatic)

    def multiplier(self, t: Tensor, old: Tensor, beta: Tensor) -> Tensor:
        module, scale = self.prior.module, self.prior.scale
        q = torch.addcdiv(t, old, beta)
        dtype = next((p.dtype for p in module.parameters()), q.dtype)
        images = (q.unflatten(0, (-1, self.channels)) / scale).to(dtype)
        sigma = (self.sigma.expand(len(q))[:: self.channels] / scale).to(dtype)
        with without_tf32(module), autocast_to(q.device, self.precision):
            clean = module(images, sigma) if self.prior.takes_sigma else module(images)
        if not isinstance(clean, Tensor):
            raise TypeError(f"the denoiser must return a tensor, not {type(clean).__name__}")
        if clean.shape != images.shape:
            raise ValueError(
                f"the denoiser turned shape {tuple(images.shape)} into {tuple(clean.shape)}"
            )
        return old.lerp(beta * (q - scale * clean.flatten(0, 1).to(q.dtype)), _DAMPING)
