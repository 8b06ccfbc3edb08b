"""Filtered back-projection as a method: a first look at a scan, with no iterations."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend.batches import take
from torchpwp._backend.modes import to_numpy
from torchpwp.operators.blur import smoothed
from torchpwp.operators.tomography.fbp import back_projected, is_circular
from torchpwp.operators.tomography.radon import Radon
from torchpwp.solvers.reconstructor import Acquisition, Answer, Reconstructor, Request

# Set by hand: the shares of the largest line integral that is no air, and of the cells to fit.
_CUT_OFF, _RIM = 0.1, 0.1


class BackProjection(Reconstructor):
    """FBP, or FDK for a cone. A μ below 1 smooths it by a Gaussian of 1/μ − 1 pixels.

    A cone on any other path than a circle gets the solver's first image, which is rougher.
    """

    mu_choice, bytes_per_pixel, _is_direct = "fixed", 0, True

    def _refusal(self, acquisition: Acquisition) -> str | None:
        operator = acquisition.operator
        if operator.scan_geometry() is None or operator._sample_shape():
            return "it is for a scan that all samples share"
        return None

    def _solve_once(self, acquisition: Acquisition, request: Request) -> Answer:
        geometry: Any = acquisition.operator.scan_geometry()
        mu = request.mu or 1.0
        if is_circular(geometry):
            radon = Radon(geometry)
            images = torch.cat([_image(radon, acquisition, s) for s in acquisition.samples])
        else:
            images = acquisition.problem().start
        if mu < 1:
            images = smoothed(images, 1 / mu - 1)
        return Answer(images, torch.full((len(images),), mu, dtype=torch.float64, device="cpu"))


def _image(radon: Radon, acquisition: Acquisition, sample: int) -> Tensor:
    """Return the filtered back-projection of one sample."""
    likelihood = take(acquisition.likelihood, [sample])
    integrals = likelihood.rough_inverse()
    if likelihood.mask is not None:
        used = to_numpy(likelihood.mask.expand_as(integrals))[0] > 0
        filled = _filled(to_numpy(integrals)[0], used, np.array(radon.geometry.angles))
        integrals = torch.as_tensor(filled[None]).to(integrals)
    profile = to_numpy(integrals.flatten(0, -2).mean(0))
    image = back_projected(radon.geometry, integrals, (_reach(profile), _reach(profile[::-1])))
    if acquisition.operator.matrix_key() == radon.matrix_key():
        return image
    flat = torch.ones_like(image)  # The operator may be a multiple of its scan.
    own = acquisition.operator.as_linear_map(acquisition.image_shape, flat)
    return image * radon(flat).sum() / own.forward(flat).sum()


def _reach(profile: np.ndarray) -> float:
    """Return for how many cells an object goes on beyond the start of its `profile`.

    Near the rim of a disc, the square of the line integral is linear, so we extrapolate that.
    """
    rim = profile[: max(3, round(_RIM * len(profile)))]
    if len(rim) < 3 or profile[0] <= _CUT_OFF * abs(profile.max()):
        return 0.0
    slope, most = np.polyfit(np.arange(len(rim)), rim**2, 1)[0], len(profile) / 2
    return float(min(profile[0] ** 2 / slope, most)) if slope > 0 else most


def _filled(values: np.ndarray, used: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Interpolate what is masked along the detector's columns, then its rows, then the angles."""
    order = np.argsort(angles)
    values, used = np.where(used, values, 0)[order], used[order]
    for axis in reversed(range(values.ndim)):
        lines, known = np.moveaxis(values, axis, -1), np.moveaxis(used, axis, -1)
        places = np.arange(lines.shape[-1])
        for at in map(tuple, np.argwhere(known.any(-1) & ~known.all(-1))):
            lines[at] = np.interp(places, places[known[at]], lines[at][known[at]])
            known[at] = True
    return values[np.argsort(order)]
