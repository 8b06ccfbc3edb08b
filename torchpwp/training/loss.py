"""The loss of one step of training: reconstruct a batch, and score the result."""

from __future__ import annotations

import collections
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchpwp._backend import checks
from torchpwp._backend.batches import map_tensors, sample_mean
from torchpwp._backend.distributed import using_all_parameters
from torchpwp._backend.modes import setting_autocast_aside, untraced
from torchpwp.models.base import CountModel
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.solvers.admm import ADMM
from torchpwp.solvers.assembly import build_problem, pilot
from torchpwp.solvers.backward import unrolled
from torchpwp.solvers.inputs import checked_model
from torchpwp.solvers.network.stage import as_trained
from torchpwp.solvers.network.unrolled import Unrolled, is_a_stage, own_module
from torchpwp.solvers.network.views import views_of
from torchpwp.solvers.splitting import Scheme
from torchpwp.solvers.state import feasible_image, initial_state
from torchpwp.training import scores
from torchpwp.training.batch import Batch, batch_of, for_rows, joined
from torchpwp.training.equivariance import RandomRotation, measured_again, revealed_error
from torchpwp.training.frames import VALIDATION_SHARE
from torchpwp.training.items import Item, as_dict, collated, extras_of
from torchpwp.training.scores import Result

Objective = str | Callable[[Tensor, Item, CountModel], Tensor]

# Of the photons, held out at each step. Set on the development pictures of experiments.learning.
HALF, _NETWORKS_SHARE = 0.5, 0.25
_EQUIVARIANCE = 3.0  # Its weight beside whiteness. Set on simulated scans over 90°.
# The rest are heuristics, with no recorded fit.
_MU = 0.5  # A bare prior trains at this share of the first guess of μ, and learns its strength.
_RECORDED = 8  # Iterations that are differentiated.
_LEAK = 0.1  # The slope that a pixel keeps where it is clipped at zero, so that it can come back.


class TrainingLoss(nn.Module):
    """The loss that `train` lowers, for a loop of your own. Call it as `loss(counts, model)`.

    It splits the photons at random, reconstructs from one part and scores the result on the other.
    After `.eval()` it gives `train`'s validation loss instead. Its parameters are the layer's.

    Args:
        layer: An `Unrolled` or an `ADMM`, or a module or a `Prior` for one of them. An `ADMM`
            trains its μ too. An `Unrolled` keeps its μ, and each of its stages has its own loss.
        objective: "whiteness", "thinning", "whiteness+thinning", "supervised", or a function
            `(image, batch, model)` that returns a loss. `batch` is a dict, and `image` is
            reconstructed from all of its "counts".
        equivariant: Also learn what the operator cannot see, as at a limited angle, from turned
            and mirrored copies of the layer's own results. See Chen, Tachella and Davies,
            "Equivariant imaging: learning beyond the range space" (2021).
        iterations: ADMM's steps in each reconstruction, for a bare `Prior`.

    >>> loss = TrainingLoss(Unrolled(Emission(Identity()), nn.Conv2d(1, 1, 3, padding=1)))
    >>> loss(torch.poisson(torch.full((2, 16, 16), 9.0))).backward()
    """

    def __init__(
        self,
        layer: nn.Module,
        objective: Objective = "whiteness",
        *,
        equivariant: bool = False,
        iterations: int = 24,
    ) -> None:
        super().__init__()
        self._guesses_mu = not isinstance(layer, ADMM)
        self.layer = _as_layer(layer, iterations)
        if not callable(objective):
            checks.check_choice(objective, "objective", scores.OBJECTIVES)
        self.objective, self.equivariant = objective, bool(equivariant)
        self._share = _NETWORKS_SHARE if isinstance(self.layer, Unrolled) else HALF

    def forward(
        self,
        counts: Any,
        model: CountModel | None = None,
        *,
        truth: Any = None,
        guide: Any = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """The mean loss of a batch.

        Args:
            counts: In photons, with any leading dimensions. It may also be a dict with the keys
                "counts", "truth", "guide", and any that an objective of your own reads.
            model: The physics of this batch. None means the layer's. Its own values do not train.
            truth: The true images, in the model's units.
            guide: The layer's guide image.
            generator: The source of the split. None means PyTorch's global one.
        """
        given = {"truth": truth, "guide": guide}
        item = as_dict(counts if isinstance(counts, Mapping) else {"counts": counts})
        item |= {key: value for key, value in given.items() if value is not None}
        model = checked_model(self.layer.model if model is None else model)
        return using_all_parameters(self, untraced(self._total)(item, model, generator))

    def extra_repr(self) -> str:
        return f"objective={self._name!r}, equivariant={self.equivariant}"

    @property
    def _name(self) -> str:
        """The objective's name, which is "own" for a user's function."""
        return "own" if callable(self.objective) else self.objective

    @property
    def _from_counts(self) -> bool:
        """Whether it scores on held-out photons."""
        return self._name not in ("supervised", "own")

    @property
    def _channels(self) -> int:
        """How many channels the layer sees at once."""
        holder = self.layer if isinstance(self.layer, Unrolled) else self.layer.prior
        return getattr(holder, "channels", 1)

    def _total(self, item: Item, model: CountModel, generator: torch.Generator | None) -> Tensor:
        """Split an item's photons, and return the sum of the loss's terms."""
        leading = tuple(item["counts"].shape[: -model.operator.data_ndim])
        with setting_autocast_aside(item["counts"].device):
            batch = batch_of(item, model, for_rows(model.operator, leading), self._channels)
            samples = leading[: len(leading) - len(batch.channel_axis)]
            batch = replace(batch, extras=extras_of(item, samples) if self._name == "own" else ())
            if self._from_counts:
                batch = batch.split(self._share if self.training else VALIDATION_SHARE, generator)
            return torch.stack([*self._terms([batch])[0].values()]).sum()

    def _terms(self, batches: Sequence[Batch]) -> tuple[dict[str, Tensor], Tensor]:
        """The weighted terms of the loss, each a mean over all samples, and one of the images."""
        terms: dict[str, Any] = collections.defaultdict(float)
        rows = sum(len(batch.rows) for batch in batches)
        for batch in batches:
            named, image = self._terms_of(batch)
            for name, term in named.items():
                terms[name] += term * (len(batch.rows) / rows)
        return dict(terms), image

    def _terms_of(self, batch: Batch) -> tuple[dict[str, Tensor], Tensor]:
        """Return the terms of the loss by name, and the reconstructed image.

        Each term is a mean over the samples and the stages.
        """
        if self._name == "supervised" and batch.truth is None:
            raise ValueError(
                "truth goes with objective='supervised': give it, or items that hold a truth"
            )
        learns_from_counts = self.training and self._from_counts
        controlled = learns_from_counts and self._share < HALF
        results, start = self._results(_with_controls(batch, self._share) if controlled else batch)

        def mean(score: Callable[[Result], Tensor], over: list[Result] = results) -> Tensor:
            return torch.stack([score(result).mean() for result in over]).mean()

        terms = {}
        for name, weight in self._weights().items():
            score: Any = self._own_score if name == "own" else scores.SCORES[name]
            score = scores.controlled(score, self._share) if controlled else score
            terms[name] = weight * mean(score)
        if learns_from_counts and start is not None:
            first = next(iter(terms))
            terms[first] = terms[first] + mean(lambda result: scores.drift(result, start))
        images = results[-1].image[-len(batch.rows) :]  # A control has seen all the photons.
        if self.equivariant:
            # Validation must set the same task each time, so it turns an image that does not train.
            known = images if self.training else pilot(results[-1].problem)
            terms["equivariance"] = self._equivariance(batch, known)
        return terms, images[0]

    def _weights(self) -> dict[str, float]:
        """The weight of each score."""
        if not self._from_counts:
            return {self._name: 1.0}
        if not self.training:
            return {"thinning": 1.0}
        if self._name == "whiteness+thinning" and isinstance(self.layer, Unrolled):
            # A network that is free to whiten the residual that it saw ruins the image doing so.
            return {"whiteness": 1.0, "thinning": 1.0}
        return scores.OBJECTIVES[self._name]

    def _equivariance(self, batch: Batch, images: Tensor) -> Tensor:
        """The error on turned copies of these images, on the scale of the other terms."""
        turn = RandomRotation(len(images) // batch.channels, images.ndim - 1)
        again, losses = measured_again(batch, images, turn), []
        for result in self._results(again)[0]:
            assert again.truth is not None
            error = revealed_error(result.problem, result.image - again.truth, turn, batch.channels)
            if "whiteness" in self._weights():
                losses.append(
                    _EQUIVARIANCE * sample_mean(result.inner(error) ** 2) / result.problem.noise**2
                )
            else:
                losses.append(result.error(error))
        return torch.cat(losses).mean()

    def _own_score(self, result: Result) -> Tensor:
        """Call the user's function, with the samples shaped as the user's items are."""
        batch = result.batch

        def shaped(rows: Tensor) -> Tensor:
            return rows.reshape(-1, *batch.channel_axis, *rows.shape[1:])

        seen = map_tensors(shaped, batch.seen)
        given = collated(batch.extras) | {"counts": seen.measured()}
        if batch.truth is not None:
            given["truth"] = shaped(batch.truth)
        if batch.guide is not None:
            given["guide"] = batch.guide if batch.channel_axis else batch.guide.squeeze(1)
        device, model = result.image.device, batch.model.for_batch(batch.physics, seen)
        given = {k: v.to(device) if isinstance(v, Tensor) else v for k, v in given.items()}
        loss = self.objective(shaped(result.image), given, model)  # type: ignore[operator]
        if not isinstance(loss, Tensor):
            raise TypeError(f"objective must return a tensor, not {type(loss).__name__}")
        return loss

    def _results(self, batch: Batch) -> tuple[list[Result], Tensor | None]:
        """The result of each stage, and the image that a network started from."""
        leading = (len(batch.rows) // batch.channels, *batch.channel_axis)
        if isinstance(self.layer, Unrolled):
            return self._stages(self.layer, batch, leading)
        if batch.guide is not None:
            raise ValueError("a guide goes into a module of your own, in Unrolled")
        return [self._solution(self.layer, batch, leading)], None

    def _solution(self, layer: ADMM, batch: Batch, leading: tuple[int, ...]) -> Result:
        """Reconstruct the batch from its seen photons by ADMM.

        Only the later iterations are recorded: their gradient is nearer the solution's.
        """
        problem = build_problem(batch.physics, batch.seen, layer.prior, leading)
        mu = _MU * problem.mu_guess
        if not self._guesses_mu:  # The best μ rises with the noise, as photons are held out.
            mu = (layer.log_mu.exp().to(mu) / batch.seen.share**0.5).expand_as(mu)
        splitting = Scheme(layer.update, layer.beta).split(problem, mu)
        recorded = min(layer.iterations, _RECORDED)
        with torch.no_grad():
            state = unrolled(splitting, initial_state(problem, mu), layer.iterations - recorded)
        return Result(
            problem, feasible_image(splitting, unrolled(splitting, state, recorded)), batch
        )

    def _stages(
        self, layer: Unrolled, batch: Batch, leading: tuple[int, ...]
    ) -> tuple[list[Result], Tensor | None]:
        """Reconstruct the batch with `Unrolled`, and return each stage's result and the start.

        In training, each stage has a loss and a random orientation. Validation sees what a user
        would.
        """
        operator, seen = batch.physics, batch.seen
        with torch.no_grad():
            weighed = seen.times(layer.log_mu.exp().to(seen.counts).expand(len(batch.rows)))
            views = views_of(operator, weighed, leading, own_module(layer.prior))
            view = as_trained(layer.prior, views(slice(None)))
            x = start = view.start() if self.training else None
            problem = view.problem or build_problem(operator, seen, TotalVariation(), leading)
        problem, images = replace(problem, likelihood=seen), []
        if x is not None:
            turns = torch.randint(8, (layer._stage_count(view),), device="cpu").tolist()
            for number, turn in enumerate(turns):
                x = layer._stage(
                    number, view, x.detach().clamp_min(0), batch.guide, [turn], not number
                )
                leak = 0 if self._from_counts else _LEAK * (x - x.detach()) * (x < 0)
                images.append(x.clamp_min(0) + leak)
        else:
            images = [layer._final_image(view, None, batch.guide)]
        shape = problem.start.shape
        results = [Result(problem, image.reshape(shape), batch) for image in images]
        return results, None if start is None else start.reshape(shape)


def _as_layer(given: Any, iterations: int) -> ADMM | Unrolled:
    """Return the given layer, or wrap a bare module or prior in one with a fixed μ."""
    if isinstance(given, ADMM | Unrolled):
        if given.log_mu.numel() > 1:
            raise ValueError(
                "the layer has a μ for each sample, but must have one for all to train"
            )
        return given
    if is_a_stage(given):
        layer: ADMM | Unrolled = Unrolled(None, given)
    elif hasattr(given, "regularizer_for"):
        layer = ADMM(None, given, iterations=iterations)
    else:
        raise TypeError(
            "only an Unrolled, an ADMM, a Prior or a plain nn.Module can be trained, not "
            f"{type(given).__name__}"
        )
    layer.log_mu.requires_grad_(False)
    return layer


def _with_controls(batch: Batch, share: float) -> Batch:
    """The batch, and then again with the mean of its seen counts over all splits."""
    seen = batch.seen
    unseen = batch.unseen if seen.below is None else batch.unseen + seen.below
    mean = replace(batch, seen=replace(seen, counts=seen.counts.lerp(unseen, share)))
    return joined([batch, mean])
