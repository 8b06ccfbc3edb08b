"""The `Unrolled` layer, which runs a network between data steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpwp._backend import checks
from torchpwp._backend.batches import restore_leading
from torchpwp._backend.constants import describe, on_device
from torchpwp._backend.distributed import using_all_parameters
from torchpwp._backend.heap import keep_temporaries
from torchpwp._backend.modes import call_opaque, readable, setting_autocast_aside
from torchpwp.models.base import CountModel, Likelihood
from torchpwp.operators.base import LinearOperator
from torchpwp.priors.base import Prior
from torchpwp.solvers import inputs
from torchpwp.solvers.network.evidence import View
from torchpwp.solvers.network.levels import levelled
from torchpwp.solvers.network.own import flat_guide, is_list_of_stages, own_stage, samples_of
from torchpwp.solvers.network.scanned import SliceView
from torchpwp.solvers.network.stage import as_trained, stage
from torchpwp.solvers.network.unet import Network
from torchpwp.solvers.network.views import refusal, views_of
from torchpwp.solvers.photometry import debiased
from torchpwp.solvers.reconstructor import Acquisition, Answer, Reconstructor, Request
from torchpwp.solvers.state import State

_PIXELS_AT_ONCE = 1 << 20
# Each stage sees the image two ways round. The errors differ, and partly cancel.
_ORIENTATIONS = ((0, 7), (1, 6), (3, 4), (2, 5))


class Unrolled(Reconstructor):
    """A few stages of `network` between data steps, as a differentiable layer.

    It serves any operator. A `Network`, and any module with only 2-D filters, takes 2-D images, and
    a cone's volume slice by slice. A module with 3-D filters takes whole volumes.

    Args:
        model: A `CountModel`, such as `Emission`. None means that every call brings its own.
        network: None means a new, untrained `Network`. Any other module must map
            `(N, channels, *image)` to the same. It sees the data's picture in units of the noise,
            and gives a correction. A `ModuleList` has one such module for each stage.
        mu: The starting value of `log_mu`. It weighs the data as μ times the photons would, and 1
            is the trained strength.
        stages: How many. None means 1, but for a `Network` 3 under a scan, and 2 in deblurring or
            if it is tempered.
        channels: How many channels a module of your own sees at once. Above 1, the counts must be
            `(..., channels, *data)`.

    >>> layer = pretrained("network", Emission(Identity()))
    >>> layer(torch.poisson(torch.full((32, 32), 9.0))).std() < 0.5
    tensor(True)
    """

    mu_choice, bytes_per_pixel, _is_network = "fixed", 250, True
    channels = 1

    def __init__(
        self,
        model: CountModel | None = None,
        network: nn.Module | None = None,
        *,
        mu: Any = 1.0,
        stages: int | None = None,
        channels: int = 1,
    ) -> None:
        super().__init__()
        if network is not None and not is_a_stage(network):
            raise TypeError(
                f"network must be a Network or a plain nn.Module, not {type(network).__name__}; "
                "a Prior goes into ADMM"
            )
        self.model = None if model is None else inputs.checked_model(model)
        self.prior = Network() if network is None else network
        self.stages = None if stages is None else checks.check_integer(stages, "stages")
        self.channels = checks.check_integer(channels, "channels")
        self.log_mu = inputs.initial_log_mu(mu)
        if self.channels > 1 and isinstance(self.prior, Network):
            raise ValueError("a Network sees one channel at a time, so leave channels at 1")
        if isinstance(listed := self.prior, nn.ModuleList) and is_list_of_stages(listed):
            if not listed or any(isinstance(m, Network) or not is_a_stage(m) for m in listed):
                raise TypeError("a ModuleList must hold one plain nn.Module for each stage")
            if stages not in (None, len(listed)):
                raise ValueError(f"stages is {stages}, but the ModuleList holds {len(listed)}")

    def forward(
        self,
        y: Tensor,
        mu: Any = None,
        model: CountModel | None = None,
        *,
        start: Any = None,
        guide: Any = None,
    ) -> Tensor:
        """The image after the last stage.

        Args:
            y: Counts in photons, with any leading dimensions.
            mu: μ for this call: a number, or one per sample. None means the layer's.
            model: The model for this call. None means the layer's.
            start: An image or a `State` to start from.
            guide: Another picture of each sample, of the image's size and with values near 1. A
                module of your own gets it unchanged, as further input channels after ours.
        """
        start = start.image if isinstance(start, State) else start
        return call_opaque(self, "_forward", y, mu, model, start, guide)

    def extra_repr(self) -> str:
        channels = f", channels={self.channels}" if self.channels > 1 else ""
        return f"mu={describe(self.log_mu.exp())}, stages={self.stages}{channels}"

    @property
    def _has_error_maps(self) -> bool:  # type: ignore[override]
        return isinstance(self.prior, Network)

    def _refusal(self, acquisition: Acquisition) -> str | None:
        physics = acquisition.operator, acquisition.image_shape, acquisition.likelihood.counts
        return refusal(*physics, own_module(self.prior))

    def _mu(self, acquisition: Acquisition, given: float | None) -> Tensor:
        """Return one μ for each sample: the given one, or else the layer's."""
        return inputs.flat_mu(
            given, self.log_mu, acquisition.leading, acquisition.likelihood.counts
        )

    def _solve_once(self, acquisition: Acquisition, request: Request) -> Answer:
        """Run the network once, at the given μ or else at its own.

        Its strength is not searched for, since the best residual is not quite the whitest.
        """
        mu = self._mu(acquisition, request.mu)
        physics = acquisition.operator, acquisition.likelihood.times(mu), acquisition.leading
        return Answer(self._unroll(*physics, debias=request.debias is not False), mu)

    def _forward(self, y: Tensor, mu: Any, model: Any, start: Any, guide: Any) -> Tensor:
        """Check the arguments of a call, and run the stages on their flat batch."""
        model = self.model if model is None else model
        counts, leading = inputs.checked_counts(y, inputs.checked_model(model), self.log_mu.dtype)
        with setting_autocast_aside(counts.device):
            likelihood = model.likelihood_of(counts)
            likelihood = likelihood.times(inputs.flat_mu(mu, self.log_mu, leading, counts))
            if guide is not None:
                samples = samples_of(leading, self.channels)
                guide = flat_guide(guide, samples, model.operator.image_shape_for(counts))
            if start is not None:
                shape = (len(likelihood.counts), *model.operator.image_shape_for(counts))
                start = inputs.flat_image(start, leading, counts.new_empty(shape)).clamp_min(0)
            image = self._unroll(model.operator, likelihood, leading, start, guide)
        return restore_leading(using_all_parameters(self, image), leading)

    def _unroll(
        self,
        operator: LinearOperator,
        likelihood: Likelihood,
        leading: tuple[int, ...],
        start: Tensor | None = None,
        guide: Tensor | None = None,
        *,
        debias: bool = True,
    ) -> Tensor:
        """The images of a flat batch, a few samples at a time."""
        keep_temporaries()
        counts, images, channels = likelihood.counts, [], self.channels
        samples_of(leading, channels)
        views = views_of(operator, likelihood, leading, own_module(self.prior))
        together = max(1, _PIXELS_AT_ONCE // (channels * counts.shape[1:].numel()))
        for first in range(0, len(counts) // channels, together):
            rows = slice(first * channels, (first + together) * channels)
            begun = None if start is None else start[rows]
            guides = None if guide is None else guide[first : first + together]
            images.append(self._final_image(views(rows), begun, guides, debias=debias))
        image = torch.cat(images)
        if (total := readable(image.detach().sum())) is not None and not total.isfinite().all():
            raise FloatingPointError(
                "the network reached NaN or infinity; check that its weights are finite, and that "
                'the counts suit the precision, or use the prior "tv"'
            )
        return image

    def _stage_count(self, view: View) -> int:
        """Return how many stages to run under this physics."""
        if self.stages:
            return self.stages
        if isinstance(self.prior, Network):
            return max(view.stages, 2) if self.prior.tempered else view.stages
        return len(self.prior) if is_list_of_stages(self.prior) else 1  # type: ignore[arg-type]

    def _stage(
        self,
        number: int,
        view: View,
        x: Tensor,
        guide: Tensor | None,
        orientations: Sequence[int],
        first: bool,
    ) -> Tensor:
        """The image after one more stage, which may be negative."""
        network: Any = on_device(self.prior, x.device)
        if not isinstance(network, Network):
            module = network[number] if is_list_of_stages(network) else network
            return own_stage(module, view, x, self.channels, guide)
        if guide is not None:
            raise ValueError("a Network takes no guide; give Unrolled a module of your own")
        return stage(network, view, x, first=first, orientations=orientations)

    def _final_image(
        self,
        view: View,
        start: Tensor | None = None,
        guide: Tensor | None = None,
        *,
        debias: bool = True,
    ) -> Tensor:
        """The image after all stages, from the user's `start` or else from the view's own."""
        x = as_trained(self.prior, view).start() if start is None else start
        x = x.reshape(-1, *x.shape[-2:]) if isinstance(view, SliceView) else x
        tempered = isinstance(self.prior, Network) and self.prior.tempered
        stages = self._stage_count(view)
        for number in range(stages):
            # In denoising, the next stage makes up for all that a second turn would gain.
            once = tempered and view.stages == 1 and number < stages - 1
            turns = _ORIENTATIONS[number % 4][: 1 if once else 2]
            first = number == 0 and start is None
            x = self._stage(number, view, x, guide, turns, first).clamp_min(0)
        x = x.reshape(view.shape) if isinstance(view, SliceView) else x
        fit = view.operator, view.likelihood, x, view.periodic
        if not view.likelihood.linear:
            return levelled(*fit)
        return debiased(*fit, shrunk=False, level_kept=tempered) if debias else x


def is_a_stage(prior: Any) -> bool:
    """Whether it runs in `Unrolled`, and not in `ADMM`."""
    others = Prior, Reconstructor, CountModel, LinearOperator
    return isinstance(prior, Network) or (
        isinstance(prior, nn.Module) and not isinstance(prior, others)
    )


def own_module(prior: nn.Module) -> nn.Module | None:
    """The prior if it is a module of the user's own, and None for a `Network`."""
    return None if isinstance(prior, Network) else prior
