"""The public face of the network."""

from __future__ import annotations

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
from torchpwp.solvers.network.scanned import Sliced
from torchpwp.solvers.network.stage import as_trained, custom_stage, stage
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

    It serves 2-D images under any operator. The shipped weights were trained on denoising,
    convolutions and scans. A cone's volume is shown to it slice by slice.

    Args:
        model: A `CountModel`, such as `Emission`. None means that every call brings its own.
        network: None means a new, untrained `Network`. Any other module must map (N, 1, H, W) to
            the same. It sees the data's picture in units of the noise, and gives a correction.
        mu: The starting value of `log_mu`. It weighs the data as μ times the photons would, and 1
            is the trained strength.
        stages: How many. None means 1, but for a `Network` 3 under a scan, and 2 in deblurring or
            if it is tempered.

    >>> layer = pretrained("network", Emission(Identity()))
    >>> layer(torch.poisson(torch.full((32, 32), 9.0))).std() < 0.5
    tensor(True)
    """

    mu_choice, bytes_per_pixel, _is_network = "fixed", 250, True

    def __init__(
        self,
        model: CountModel | None = None,
        network: nn.Module | None = None,
        *,
        mu: Any = 1.0,
        stages: int | None = None,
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
        self.log_mu = inputs.initial_log_mu(mu)

    def forward(
        self, y: Tensor, mu: Any = None, model: CountModel | None = None, *, start: Any = None
    ) -> Tensor:
        """The image after the last stage.

        Args:
            y: Counts in photons, with any leading dimensions.
            mu: μ for this call: a number, or one per sample. None means the layer's.
            model: The model for this call. None means the layer's.
            start: An image or a `State` to start from.
        """
        start = start.image if isinstance(start, State) else start
        return call_opaque(self, "_forward", y, mu, model, start)

    def extra_repr(self) -> str:
        return f"mu={describe(self.log_mu.exp())}, stages={self.stages}"

    @property
    def _has_error_maps(self) -> bool:  # type: ignore[override]
        return isinstance(self.prior, Network)

    def _refusal(self, acquisition: Acquisition) -> str | None:
        return refusal(acquisition.operator, acquisition.image_shape, acquisition.likelihood.counts)

    def _mu(self, acquisition: Acquisition, given: float | None) -> Tensor:
        return inputs.flat_mu(
            given, self.log_mu, acquisition.leading, acquisition.likelihood.counts
        )

    def _solve_once(self, acquisition: Acquisition, request: Request) -> Answer:
        """Its strength is not searched for, since the best residual is not quite the whitest."""
        mu = self._mu(acquisition, request.mu)
        physics = acquisition.operator, acquisition.likelihood.times(mu), acquisition.leading
        return Answer(
            unroll(self.prior, *physics, self.stages, debias=request.debias is not False), mu
        )

    def _forward(self, y: Tensor, mu: Any, model: Any, start: Any) -> Tensor:
        model = self.model if model is None else model
        counts, leading = inputs.checked_counts(y, inputs.checked_model(model), self.log_mu.dtype)
        with setting_autocast_aside(counts.device):
            likelihood = model.likelihood_of(counts)
            likelihood = likelihood.times(inputs.flat_mu(mu, self.log_mu, leading, counts))
            if start is not None:
                shape = (len(likelihood.counts), *model.operator.image_shape_for(counts))
                start = inputs.flat_image(start, leading, counts.new_empty(shape)).clamp_min(0)
            image = unroll(self.prior, model.operator, likelihood, leading, self.stages, start)
        return restore_leading(using_all_parameters(self, image), leading)


def is_a_stage(prior: Any) -> bool:
    """Whether it runs in `Unrolled`, and not in `ADMM`."""
    others = Prior, Reconstructor, CountModel, LinearOperator
    return isinstance(prior, Network) or (
        isinstance(prior, nn.Module) and not isinstance(prior, others)
    )


def unroll(
    network: nn.Module,
    operator: LinearOperator,
    likelihood: Likelihood,
    leading: tuple[int, ...],
    stages: int | None = None,
    start: Tensor | None = None,
    *,
    debias: bool = True,
) -> Tensor:
    keep_temporaries()
    views = views_of(operator, likelihood, leading, custom=not isinstance(network, Network))
    counts, images = likelihood.counts, []
    together = max(1, _PIXELS_AT_ONCE // counts.shape[1:].numel())
    for first in range(0, len(counts), together):
        part = slice(first, first + together)
        begun = None if start is None else start[part]
        images.append(final_image(network, views(part), stages, begun, debias=debias))
    image = torch.cat(images)
    if (total := readable(image.detach().sum())) is not None and not total.isfinite().all():
        raise FloatingPointError(
            "the network reached NaN or infinity; check that its weights are finite, and that "
            'the counts suit the precision, or use the prior "tv"'
        )
    return image


def usual_stages(network: nn.Module, view: View) -> int:
    if not isinstance(network, Network):
        return 1
    return max(view.stages, 2) if network.tempered else view.stages


def final_image(
    network: nn.Module,
    view: View,
    stages: int | None = None,
    start: Tensor | None = None,
    *,
    debias: bool = True,
) -> Tensor:
    x = as_trained(network, view).start() if start is None else start.reshape(-1, *start.shape[-2:])
    network = on_device(network, x.device)
    tempered = isinstance(network, Network) and network.tempered
    stages = stages or usual_stages(network, view)
    for number in range(stages):
        if not isinstance(network, Network):
            x = custom_stage(network, view, x).clamp_min(0)
            continue
        first = number == 0 and start is None
        # In denoising, the next stage makes up for all that a second turn would gain.
        once = tempered and view.stages == 1 and number < stages - 1
        turns = _ORIENTATIONS[number % 4][: 1 if once else 2]
        x = stage(network, view, x, first=first, orientations=turns).clamp_min(0)
    x = x.reshape(view.shape) if isinstance(view, Sliced) else x
    if debias and view.likelihood.linear:
        return debiased(
            view.operator, view.likelihood, x, view.periodic, shrunk=False, level_kept=tempered
        )
    return x
