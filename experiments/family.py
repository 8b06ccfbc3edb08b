"""A wide family of small random problems, on which the solver's penalties are fitted and scored."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
import skimage.transform
import torch
from numpy.random import Generator
from torch import Tensor

import torchpwp as pwp
from experiments import clean_scans, ellipsoids, scenes
from experiments.cases import Case, picture
from experiments.scenes import log_uniform

_PHOTOGRAPHS = "camera", "astronaut", "coins", "moon", "brick", "hubble_deep_field", "chelsea"
Drawn = tuple[pwp.Emission | pwp.Transmission, Tensor]  # A model and its truth.


class Defocus(pwp.LinearOperator):
    """A blur that widens from the left to the right. It states no facts, as a user's would not."""

    def __init__(self, narrow: float, wide: float) -> None:
        super().__init__()
        self.narrow, self.wide = _gaussian(narrow), _gaussian(wide)

    def forward(self, x: Tensor) -> Tensor:
        share = torch.linspace(0, 1, x.shape[-1]).to(x)
        return self.narrow((1 - share) * x) + self.wide(share * x)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.lerp(self.narrow(y), self.wide(y), torch.linspace(0, 1, y.shape[-1]).to(y))


def _gaussian(sigma: float, boundary: str = "reflect") -> pwp.Blur:
    return pwp.Blur(pwp.gaussian_psf(2 * math.ceil(3 * sigma) + 1, sigma), boundary)


def _scene(rng: Generator, side: int) -> Tensor:
    """A picture in [0, 1]."""
    if rng.random() < 0.5:
        top, left = rng.integers(0, 96, 2)
        whole = picture(rng.choice(_PHOTOGRAPHS)).numpy()[top : top + 160, left : left + 160]
    else:
        whole = (scenes.cells if rng.random() < 0.6 else scenes.spots)(rng)
    image = skimage.transform.resize(whole, (side, side)).clip(0)
    return torch.tensor(image / (image.max() + 1e-9)).float()


def _body(rng: Generator, side: int) -> tuple[Tensor, clean_scans.Ellipse]:
    """An object in the air with a mean of 1 inside, and its outline. Half of them are textured."""
    parts = clean_scans.phantom(rng, clean_scans.KINDS[rng.choice([0, 0, 3])], side)
    image = clean_scans.picture(parts, side).clamp_min(0) / parts[0].attenuation
    if rng.random() < 0.5:
        image = image * (0.4 + 1.2 * _scene(rng, side))
    return image, parts[0]


def _emitted(rng: Generator, operator: pwp.LinearOperator, truth: Tensor) -> Drawn:
    peak = float(log_uniform(rng, 1, 1e4))
    background = peak * float(log_uniform(rng, 1e-4, 0.1)) * (rng.random() < 0.6)
    return pwp.Emission(operator, background=background), peak * truth


def denoising(rng: Generator) -> Drawn:
    return _emitted(rng, pwp.Identity(), _scene(rng, 64))


def deblurring(rng: Generator) -> Drawn:
    blur = _gaussian(float(log_uniform(rng, 0.6, 3)), rng.choice(["reflect", "periodic"]))
    return _emitted(rng, blur, _scene(rng, int(rng.choice([64, 96]))))


def varying_blur(rng: Generator) -> Drawn:
    operator = Defocus(rng.uniform(0.5, 1), rng.uniform(1.3, 2.5))
    return _emitted(rng, pwp.Bin(2) @ operator if rng.random() < 0.3 else operator, _scene(rng, 64))


def volume(rng: Generator) -> Drawn:
    cone = ellipsoids.circle(24, 1)
    truth = torch.tensor(ellipsoids.voxels(ellipsoids.body(rng, 24, 12), cone)).clamp_min(0)
    truth = (truth / truth.max()) ** rng.uniform(1, 4)
    psf = pwp.gaussian_psf((9, 5, 5), (rng.uniform(0.8, 2.5), *[rng.uniform(0.6, 1.2)] * 2))
    return _emitted(rng, pwp.Blur(psf), truth.float())


def stars(rng: Generator) -> Drawn:
    count, truth = int(log_uniform(rng, 5, 60)), torch.zeros(64, 64)
    fluxes = log_uniform(rng, 10, float(log_uniform(rng, 300, 1e5)), count)
    truth[tuple(rng.integers(2, 62, (2, count)))] = torch.tensor(fluxes).float()
    return pwp.Emission(_gaussian(rng.uniform(0.8, 2))), truth + float(log_uniform(rng, 0.1, 30))


def _parallel(side: int, views: int, turn: float = math.pi) -> pwp.Radon:
    return pwp.Radon(pwp.ParallelBeam((side, side), np.arange(views) * turn / views, side))


def pet(rng: Generator) -> Drawn:
    """With attenuation, the detector's resolution, and scatter."""
    side = int(rng.choice([48, 64, 96]))
    truth, lines = _body(rng, side)[0] ** rng.uniform(1, 2), _parallel(side, side)
    passed = torch.exp(-rng.uniform(0, 5) / side * lines((truth > 0).float()))
    operator = pwp.Blur(pwp.gaussian_psf((1, 5), rng.uniform(0.2, 1))) @ lines
    level = float(log_uniform(rng, 1, 1e3))
    exposure = level * passed / (passed * operator(truth)).mean()
    return pwp.Emission(operator, exposure=exposure, background=level * rng.uniform(0, 0.6)), truth


def gamma_camera(rng: Generator, side: int, views: int, radius: float) -> pwp.Matrix:
    """A ray fades on its way out of a round body, and spreads with its distance from the camera."""
    axis = np.arange(side) - (side - 1) / 2
    pixels, fading = (axis - 1j * axis[:, None]).ravel(), rng.uniform(1, 8) / side
    widening, blocks = rng.uniform(0.3, 1.5) / side, []
    for turn in np.exp(2j * np.pi * np.arange(views) / views):
        seen = pixels * turn
        chord = np.sqrt((radius**2 - seen.real**2).clip(0))
        passed = np.exp(-fading * (chord - seen.imag).clip(0, 2 * chord))
        sigma = 0.5 + widening * (0.75 * side - seen.imag)
        spread = np.exp(-0.5 * ((axis[:, None] - seen.real) / sigma) ** 2)
        blocks.append(scipy.sparse.csr_array(spread * (spread > 0.02) * passed / sigma, dtype="f4"))
    return pwp.Matrix(scipy.sparse.vstack(blocks), (side, side), (views, side))


def spect(rng: Generator) -> Drawn:
    """With attenuation, and a blur that grows with depth."""
    side, views = 48, int(rng.integers(24, 48))
    truth, outline = _body(rng, side)
    operator = gamma_camera(rng, side, views, (outline.width + outline.height) / 2)
    level, truth = float(log_uniform(rng, 3, 2e3)), truth ** rng.uniform(1, 2)
    exposure = level / operator(truth).mean()
    return pwp.Emission(operator, exposure=exposure, background=level * rng.uniform(0, 0.1)), truth


def _transmitted(rng: Generator, radon: pwp.Radon, truth: Tensor, thickness: float = 0) -> Drawn:
    truth = truth * (thickness or rng.uniform(0.5, 4)) / radon(truth).max()
    flux = float(log_uniform(rng, 1e3 if thickness else 10, 1e6))
    background = 0.02 * flux * math.exp(-4) * (rng.random() < 0.2)
    return pwp.Transmission(radon, flux, background=background), truth


def full_scan(rng: Generator) -> Drawn:
    side = int(rng.choice([48, 64, 96, 160]))
    views = 4 * round(side * rng.uniform(0.1, 0.35))
    fan = pwp.FanBeam(
        (side, side),
        np.arange(views) * 2 * math.pi / views,
        side,
        detector_size=2.1,
        source_distance=2 * side,
        detector_distance=2 * side,
    )
    radon = pwp.Radon(fan) if rng.random() < 0.5 else _parallel(side, views)
    return _transmitted(rng, radon, _body(rng, side)[0])


def limited_angle(rng: Generator) -> Drawn:
    side = int(rng.choice([48, 64]))
    radon = _parallel(side, int(side * rng.uniform(0.5, 1)), math.radians(rng.uniform(70, 150)))
    return _transmitted(rng, radon, _body(rng, side)[0])


def few_views(rng: Generator) -> Drawn:
    side = int(rng.choice([48, 64, 96]))
    return _transmitted(rng, _parallel(side, int(rng.integers(10, 28))), _body(rng, side)[0])


def metal(rng: Generator) -> Drawn:
    """The rays' counts span two to four decades."""
    side = int(rng.choice([48, 64, 96]))
    places = side * rng.uniform(-0.18, 0.18, (rng.integers(1, 4), 2))
    inserts = [
        clean_scans.Ellipse(complex(*place), *side * rng.uniform(0.025, 0.06, 2), 0, 1)
        for place in places
    ]
    truth = _body(rng, side)[0] + rng.uniform(8, 30) * clean_scans.picture(inserts, side)
    return _transmitted(rng, _parallel(side, side), truth, rng.uniform(4.5, 9))


def cone(rng: Generator) -> Drawn:
    geometry = ellipsoids.circle(24, 4 * int(rng.integers(5, 12)), rng.uniform(1.5, 4))
    truth = torch.tensor(ellipsoids.voxels(ellipsoids.body(rng, 24, 8), geometry)).clamp_min(0)
    return _transmitted(rng, pwp.Radon(geometry), truth.float())


KINDS: dict[str, Callable[[Generator], Drawn]] = {
    "Denoising": denoising,
    "Deblurring": deblurring,
    "A varying blur": varying_blur,
    "A blurred volume": volume,
    "Stars": stars,
    "PET": pet,
    "SPECT": spect,
    "A full scan": full_scan,
    "A limited angle": limited_angle,
    "Few views": few_views,
    "Metal": metal,
    "A cone": cone,
}


def drawn(kind: str, seed: int) -> Case:
    """One problem of this kind."""
    model, truth = KINDS[kind](np.random.default_rng([list(KINDS).index(kind), seed]))
    return Case(model, model.sample(truth, torch.Generator().manual_seed(seed)), truth)
