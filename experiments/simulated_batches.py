"""Batches of simulated problems for the network, each from a seed alone."""

from __future__ import annotations

import functools
import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage, special
from torch import Tensor
from torch.nn import functional

import torchpwp as pwp
from experiments import bodies, family, instruments, scenes
from experiments.scenes import log_uniform

# For each kind of picture: how many are drawn, and its share in frames, CT, and PET or SPECT.
KINDS = {
    "photograph": (4000, 0.62, 0.38, 0.2),
    "leaves": (400, 0.06, 0.05, 0.02),
    "texture": (200, 0.03, 0.02, 0.0),
    "lettering": (60, 0.01, 0.01, 0.0),
    "cells": (300, 0.08, 0.02, 0.02),
    "on_black": (200, 0.03, 0.03, 0.02),
    "phantom": (400, 0.015, 0.23, 0.14),
    "sky": (400, 0.085, 0.0, 0.0),
    "plain": (40, 0.02, 0.0, 0.0),
    "spots": (250, 0.05, 0.0, 0.0),
    "anatomy": (700, 0.0, 0.26, 0.0),
    "tracer": (1200, 0.0, 0.0, 0.6),
}
_BODIES = "phantom", "anatomy", "tracer"
BATCH = 6
Pool = dict[str, np.ndarray]
_PEAKS = (1, 1000), (0.2, 1e5), (300, 1e5)
_PSF_SIDE = 25
# Setting up an operator is slow, so a batch takes one of a few, which are slowly replaced.
_OPERATORS_IN_USE, _BATCHES_TO_REPLACE_ONE = 6, 100


class SimulatedBatch(NamedTuple):
    model: pwp.Emission | pwp.Transmission
    counts: Tensor
    truth: Tensor
    weights: Tensor  # Of each pixel's squared error.
    floor: Tensor  # A mean squared error below which little more is gained, for each sample.


def pictures(folder: Path, photographs: Path | None = None, held_out: bool = False) -> Pool:
    """They are drawn once, and kept in `folder`. Those held out are fewer, and for validation."""
    folder.mkdir(parents=True, exist_ok=True)
    for number, (kind, (count, *_)) in enumerate(KINDS.items()):
        if not (path := folder / f"{kind}.npy").exists():
            scene = getattr(scenes, kind, None) or getattr(bodies, kind)
            if kind == "photograph":
                sources = scenes.album(photographs, held_out)
                scene = functools.partial(scenes.developed, sources=sources)
            seeds = range(count, count + count // 20) if held_out else range(count)
            drawn = [scene(np.random.default_rng([number, seed])) for seed in seeds]
            np.save(folder / "partial.npy", np.stack(drawn).astype(np.float32))
            (folder / "partial.npy").replace(path)
    return {kind: np.load(folder / f"{kind}.npy", mmap_mode="r") for kind in KINDS}


def _pick(pool: Pool, rng: Generator, column: int, only: str = "") -> tuple[str, np.ndarray]:
    kind = only or rng.choice(list(KINDS), p=[shares[column] for shares in KINDS.values()])
    image = np.rot90(pool[kind][rng.integers(len(pool[kind]))].clip(0), rng.integers(4))
    return kind, image.T if rng.random() < 0.5 else image


def _crop(image: np.ndarray, side: int, rng: Generator) -> np.ndarray:
    top, left = rng.integers(len(image) - side + 1, size=2)
    return image[top : top + side, left : left + side]


def _toned(kind: str, image: np.ndarray, rng: Generator) -> np.ndarray:
    if kind in ("photograph", "leaves", "texture", "lettering"):
        image = (1 - image).clip(0) if rng.random() < 0.2 else image
        image = image ** float(log_uniform(rng, 0.7, 1.7))
        if rng.random() < 0.2:
            image = image + rng.uniform(0.2, 0.8) * (0.5 - image)
    return image


def psf(rng: Generator) -> np.ndarray:
    """Gaussian, Moffat, Airy, defocus or motion."""
    rows, columns = np.mgrid[:_PSF_SIDE, :_PSF_SIDE] - _PSF_SIDE // 2
    place, kind = rows + 1j * columns, rng.random()
    if rng.random() < 0.3:
        place = (place - complex(*rng.normal(0, 0.4, 2))) * np.exp(1j * rng.uniform(0, np.pi))
        place = place.real * rng.uniform(0.7, 1) + 1j * place.imag * rng.uniform(1, 1.8)
    radius = np.abs(place) / np.clip(rng.lognormal(0.25, 0.5), 0.35, 4)
    if kind < 0.62:
        kernel = np.exp(-(radius**2) / 2)
        if rng.random() < 0.3:  # Cut short, as a small array cuts it.
            kernel *= np.maximum(abs(rows), abs(columns)) <= max(
                1, round(2 / radius[12, 13].clip(0.2))
            )
    elif kind < 0.72:
        kernel = (1 + radius**2 / 3) ** -rng.uniform(1.5, 4)
    elif kind < 0.79:
        kernel = (special.j1(1.35 * radius + 1e-6) / (1.35 * radius + 1e-6)) ** 2
    elif kind < 0.86:
        kernel = (rng.uniform(1.3, 5) - np.abs(place)).clip(0, 1) + 1e-3 * (
            abs(rows + 1j * columns) < 1
        )
    else:
        turns = rng.uniform(0, 7) + np.cumsum(rng.normal(0, 0.15 * rng.random(), 60))
        path = np.cumsum(np.exp(1j * turns)) * log_uniform(rng, 3, 18) / 60
        path = path - path.mean()
        edges = np.arange(_PSF_SIDE + 1) - _PSF_SIDE / 2
        kernel = ndimage.gaussian_filter(
            np.histogram2d(path.real, path.imag, [edges] * 2)[0], rng.uniform(0, 0.7)
        )
    return kernel / kernel.sum()


def _mask(rng: Generator, side: int) -> np.ndarray:
    used = rng.random((side, side)) > log_uniform(rng, 0.002, 0.4)
    for _ in range(rng.integers(4)):
        (top, left), (height, width) = (
            rng.integers(side, size=2),
            log_uniform(rng, 1, 24, 2).astype(int),
        )
        used[top : top + height, left : left + width] = False
    used[:, rng.integers(side, size=rng.integers(3))] = False
    return used


def _tensor(values: object) -> Tensor:
    return torch.from_numpy(np.array(values, np.float32))


@functools.lru_cache(_OPERATORS_IN_USE + 1)
def _varying_blur(number: int) -> pwp.VaryingBlur:
    rng = np.random.default_rng([98, number])
    grid = [(1, 2), (2, 1), (2, 2)][rng.integers(3)]
    middles = [psf(rng)[5:-5, 5:-5] for _ in range(math.prod(grid))]
    with warnings.catch_warnings(action="ignore"):
        return pwp.VaryingBlur(_tensor([p / p.sum() for p in middles]).unflatten(0, grid))


def frames(
    pool: Pool, rng: Generator, number: int, blur: str | None = None, only: str = ""
) -> SimulatedBatch:
    """A camera's frames, under no blur, or one that is "even" or "varying".

    `only` names one kind of picture to draw. Without it, the kinds have their usual shares.
    """
    side = 64 if blur == "varying" else int(rng.choice([48, 64, 96], p=[0.2, 0.6, 0.2]))
    count, truths, typical, bright, blurred = BATCH, [], [], [], blur == "even"
    # In a real frame, some light comes from beyond the edges.
    rim = _PSF_SIDE // 2 if blurred and rng.random() < 0.25 else 0
    for _ in range(count):
        kind, image = _pick(pool, rng, 1, only)
        peak = float(log_uniform(rng, *_PEAKS[rng.choice(3, p=(0.7, 0.2, 0.1))]))
        image = _toned(kind, _crop(image, side + 2 * rim, rng), rng)
        if kind not in ("sky", "spots") and rng.random() < 0.12:
            image = instruments.through_a_lens(image, rng)
        truths.append(image if kind == "sky" else peak * image)
        typical.append(np.median(image) + 1 if kind == "sky" else peak)
        bright.append(5 * np.median(image) + 20 if kind == "sky" else np.inf)
    scene, level = _tensor(truths), _tensor(typical)[:, None, None]
    frame = (..., slice(rim, rim + side), slice(rim, rim + side))
    truth = scene[frame]

    def sometimes(chance: float, low: float, high: float) -> Tensor:
        return _tensor((rng.random(count) < chance) * log_uniform(rng, low, high, count))[
            :, None, None
        ]

    background, exposure, mask = sometimes(0.3, 1e-3, 1) * level, torch.ones(()), None
    if rng.random() < 0.15:
        mask = np.stack([_mask(rng, side) | (rng.random() < 0.4) for _ in range(count)])
    if rng.random() < 0.15:
        fields = _tensor([scenes.field(rng, 3, side) for _ in range(count)])
        steps = (fields > 0.5) * sometimes(0.4, 0.2, 3)
        exposure = torch.exp(
            fields.roll(1, 0) * sometimes(0.6, 0.1, 0.7)
            - steps
            + torch.randn_like(truth) * sometimes(0.3, 0.02, 0.3)
        )
        background = background * torch.exp(0.3 * fields.roll(2, 0))
    operator: pwp.LinearOperator = pwp.Identity()
    if blurred:
        with warnings.catch_warnings(action="ignore"):  # A bent streak may look off its centre.
            boundary = "periodic" if not rim and rng.random() < 0.25 else "reflect"
            operator = pwp.Blur(_tensor([psf(rng) for _ in range(count)]), boundary, ndim=2)
    if blur == "varying":
        operator = _varying_blur(number)
    counts = instruments.counted(exposure * operator(scene)[frame].clamp_min(0) + background, rng)
    # Read noise, shifted by its variance as the models do it.
    read = sometimes(0.12, 0.2, 4)
    counts = (counts + read * torch.randn_like(counts) + read**2).clamp_min(0)
    model = pwp.Emission(operator, background=background + read**2, exposure=exposure, mask=mask)
    # Or else the brightest star would be all that counts.
    weights = 1 / (1 + functional.max_pool2d(truth, 5, 1, 2) / _tensor(bright)[:, None, None])
    return SimulatedBatch(model, counts, truth, weights, 2e-3 * level.flatten() ** 1.4 + 1e-4)


@functools.lru_cache(_OPERATORS_IN_USE + 1)
def _scan(number: int) -> pwp.ParallelBeam | pwp.FanBeam:
    """Most are full scans. The others have a limited angle, or few views."""
    rng = np.random.default_rng([99, number])
    side, fan = int(rng.choice([48, 64, 96, 128], p=[0.15, 0.35, 0.35, 0.15])), number % 2
    turn = math.pi * (2 if fan or rng.random() < 0.15 else 1)
    turn = turn if rng.random() < 0.82 else math.radians(rng.uniform(70, 160))
    views = 4 * round(side * log_uniform(rng, 0.4, 1.5) / 4)
    views = views if rng.random() < 0.85 else int(rng.integers(10, 30))
    cell = rng.choice([1, log_uniform(rng, 0.6, 1.5)])
    cells = round(side * rng.uniform(1, 1.45) / cell)
    shared = {"pixel_size": 1 / side, "detector_offset": rng.uniform(-2, 2) * (rng.random() < 0.3)}
    angles = np.arange(views) * turn / views
    if not fan:
        return pwp.ParallelBeam((side, side), angles, cells, detector_size=cell / side, **shared)
    source, detector = log_uniform(rng, 1.2, 5), rng.uniform(0, 2.5)
    distances = {"source_distance": source, "detector_distance": detector}
    size = cell / side * (1 + detector / source)
    return pwp.FanBeam((side, side), angles, cells, detector_size=size, **distances, **shared)


def _slices(pool: Pool, rng: Generator, side: int, column: int) -> Tensor:
    """Bodies in air, and other pictures that are mostly cut to a disc."""
    truths, axis = [], np.linspace(-1, 1, side)
    for _ in range(BATCH):
        kind, image = _pick(pool, rng, column)
        if kind == "tracer" or (kind in _BODIES and rng.random() < 0.65):
            mode = rng.choice(["area", "nearest"], p=[0.7, 0.3])
            image = functional.interpolate(_tensor(image)[None, None], side, mode=mode)[
                0, 0
            ].numpy()
        else:
            inside = ((rng.uniform(0.8, 1) - np.hypot(axis[:, None], axis)) * side / 2).clip(0, 1)
            image = _toned(kind, _crop(image, side, rng), rng)
            image = image * inside if rng.random() < 0.85 else image
        truths.append(image)
    return _tensor(truths)


def _each(rng: Generator, low: float, high: float) -> Tensor:
    return _tensor(log_uniform(rng, low, high, BATCH))[:, None, None]


def tomography(pool: Pool, rng: Generator, number: int) -> SimulatedBatch:
    """Scans in transmission, some of them with metal."""
    radon = pwp.Radon(_scan(number))
    side, (views, cells) = radon.geometry.image_shape[0], radon.geometry.sinogram_shape
    depth, flux = _each(rng, 1, 14), _each(rng, 15, 3e4 if rng.random() < 0.6 else 1e6)
    truth, mask, weights = _slices(pool, rng, side, 2), None, torch.ones(BATCH, side, side)
    if rng.random() < 0.08:
        inserts = [scenes.shapes_on_top(rng, side * rng.uniform(0.02, 0.06, 2), side, 0.2)]
        metal = _tensor(inserts) > 0
        truth, flux = truth + _each(rng, 2, 10) * metal, 30 * flux
        weights = weights - 0.98 * functional.max_pool2d(metal.float(), 3, 1, 1)
    depth = torch.minimum(depth, 9 / radon(truth).amax((1, 2), keepdim=True).clamp_min(0.1))
    if rng.random() < 0.15:
        mask = (rng.random((BATCH, 1, cells)) > 0.03) & (rng.random((BATCH, views, 1)) > 0.05)
    background = flux * _each(rng, 1e-3, 0.1) * (rng.random() < 0.2)
    model = pwp.Transmission(radon, flux, background=background, mask=mask)
    floor = 2e-3 * depth.flatten() ** 2 * flux.flatten() ** -0.5
    return SimulatedBatch(model, model.sample(depth * truth), depth * truth, weights, floor)


@functools.lru_cache(_OPERATORS_IN_USE + 1)
def _pet_scanner(number: int) -> tuple[pwp.LinearOperator, pwp.Radon]:
    """Its lines with the detector's resolution, and the lines alone."""
    rng = np.random.default_rng([97, number])
    side = int(rng.choice([48, 64, 96], p=[0.3, 0.5, 0.2]))
    views = 4 * round(side * rng.uniform(0.6, 1.2) / 4)
    lines = pwp.Radon(pwp.ParallelBeam((side, side), np.arange(views) * math.pi / views, side))
    if rng.random() < 0.3:
        return lines @ pwp.Blur(pwp.gaussian_psf(7, rng.uniform(0.4, 1.2))), lines
    return pwp.Blur(pwp.gaussian_psf((1, 7), rng.uniform(0.2, 1.2))) @ lines, lines


@functools.lru_cache(_OPERATORS_IN_USE + 1)
def _gamma_camera(number: int) -> pwp.Matrix:
    rng = np.random.default_rng([96, number])
    side = int(rng.choice([40, 48, 64], p=[0.3, 0.55, 0.15]))
    return family.gamma_camera(rng, side, int(rng.integers(24, 48)), side * rng.uniform(0.3, 0.45))


def nuclear(pool: Pool, rng: Generator, number: int, spect: bool = False) -> SimulatedBatch:
    """PET with attenuation, normalization and scatter, or SPECT."""
    operator, lines = (_gamma_camera(number), None) if spect else _pet_scanner(number)
    side = (lines.geometry if lines else operator).image_shape[0]  # type: ignore[index]
    truth = _slices(pool, rng, side, 3) + 1e-6
    light, passed = operator(truth), torch.ones(())
    if lines is not None:
        passed = torch.exp(-_each(rng, 0.5, 7) / side * lines((truth > 1e-3).float()))
        passed = passed * torch.exp(0.15 * rng.random() * torch.randn(light.shape[1:]))
    level = _each(rng, 3, 2e3) if spect else _each(rng, 1, 500)
    exposure = level / (passed * light).mean((1, 2), keepdim=True) * passed
    background = level * _each(rng, 1e-3, 0.15 if spect else 1) * (rng.random() < 0.85)
    model = pwp.Emission(operator, exposure=exposure, background=background)
    floor = 4e-3 * truth.square().mean((1, 2)) * level.flatten() ** -0.4
    return SimulatedBatch(model, model.sample(truth), truth, torch.ones_like(truth), floor)


_PHYSICS = {
    "Denoising": frames,
    "Blur": functools.partial(frames, blur="even"),
    "Varying blur": functools.partial(frames, blur="varying"),
    # Without batches of their own, the network forgets how to deconvolve a star to a point.
    "Stars": functools.partial(frames, blur="even", only="sky"),
    "CT": tomography,
    "PET": nuclear,
    "SPECT": functools.partial(nuclear, spect=True),
}
_TURNS = (
    *("Denoising", "PET", "Blur", "CT", "SPECT", "Denoising", "Varying blur"),
    *("Blur", "CT", "SPECT", "Denoising", "PET", "Blur", "CT", "Stars"),
)


def draw(pool: Pool, seed: int) -> SimulatedBatch:
    """One batch. The kinds of physics take turns from seed to seed."""
    rng = np.random.default_rng([7, seed])
    number = seed // _BATCHES_TO_REPLACE_ONE + int(rng.integers(_OPERATORS_IN_USE))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return _PHYSICS[_TURNS[seed % len(_TURNS)]](pool, rng, number)
