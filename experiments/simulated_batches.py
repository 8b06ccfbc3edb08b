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
from experiments import instruments, scenes
from experiments.scenes import log_uniform

# For each kind of picture: how many are drawn, and its share in emission and in CT.
KINDS = {
    "photograph": (7000, 0.62, 0.55),
    "leaves": (800, 0.06, 0.07),
    "texture": (400, 0.03, 0.02),
    "lettering": (120, 0.01, 0.01),
    "cells": (600, 0.08, 0.03),
    "on_black": (400, 0.03, 0.05),
    "phantom": (600, 0.015, 0.27),
    "sky": (800, 0.085, 0.0),
    "plain": (40, 0.02, 0.0),
    "spots": (500, 0.05, 0.0),
}
Pool = dict[str, np.ndarray]
_PEAKS = (1, 1000), (0.2, 1e5), (300, 1e5)
_PSF_SIDE = 25
_SCANS = 48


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
            scene = getattr(scenes, kind)
            if kind == "photograph":
                sources = scenes.album(photographs, held_out)
                scene = functools.partial(scenes.developed, sources=sources)
            seeds = range(count, count + count // 20) if held_out else range(count)
            drawn = [scene(np.random.default_rng([number, seed])) for seed in seeds]
            np.save(folder / "partial.npy", np.stack(drawn).astype(np.float32))
            (folder / "partial.npy").replace(path)
    return {kind: np.load(folder / f"{kind}.npy", mmap_mode="r") for kind in KINDS}


def _pick(pool: Pool, rng: Generator, column: int) -> tuple[str, np.ndarray]:
    kind = rng.choice(list(KINDS), p=[shares[column] for shares in KINDS.values()])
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


def emission(pool: Pool, rng: Generator, pixels: int, blurred: bool) -> SimulatedBatch:
    side = int(rng.choice([48, 64, 96, 128], p=[0.2, 0.5, 0.22, 0.08]))
    count, truths, typical, bright = round(pixels / side**2), [], [], []
    # In a real frame, some light comes from beyond the edges.
    rim = _PSF_SIDE // 2 if blurred and rng.random() < 0.25 else 0
    for _ in range(count):
        kind, image = _pick(pool, rng, 1)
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
    counts = instruments.counted(exposure * operator(scene)[frame].clamp_min(0) + background, rng)
    # Read noise, shifted by its variance as the models do it.
    read = sometimes(0.12, 0.2, 4)
    counts = (counts + read * torch.randn_like(counts) + read**2).clamp_min(0)
    model = pwp.Emission(operator, background=background + read**2, exposure=exposure, mask=mask)
    # Or else the brightest star would be all that counts.
    weights = 1 / (1 + functional.max_pool2d(truth, 5, 1, 2) / _tensor(bright)[:, None, None])
    return SimulatedBatch(model, counts, truth, weights, 2e-3 * level.flatten() ** 1.4 + 1e-4)


@functools.cache
def _scan(number: int) -> pwp.ParallelBeam | pwp.FanBeam:
    rng = np.random.default_rng([99, number])
    side, fan = int(rng.choice([64, 96, 128, 160], p=[0.3, 0.3, 0.25, 0.15])), number % 2
    turn = math.pi * (2 if fan or rng.random() < 0.15 else 1) * (1 if rng.random() < 0.9 else 0.7)
    views = 4 * round(side * log_uniform(rng, 0.25, 1.5) / 4)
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


def tomography(pool: Pool, rng: Generator, pixels: int) -> SimulatedBatch:
    radon = pwp.Radon(_scan(int(rng.integers(_SCANS))))
    side, cells = radon.geometry.image_shape[0], radon.geometry.detectors
    count, truths, axis = round(pixels / side**2), [], np.linspace(-1, 1, side)
    for _ in range(count):
        kind, image = _pick(pool, rng, 2)
        if kind == "phantom" and rng.random() < 0.6:
            image = functional.interpolate(
                _tensor(image)[None, None], side, mode=rng.choice(["area", "nearest"])
            )[0, 0].numpy()
        else:
            inside = ((rng.uniform(0.8, 1) - np.hypot(axis[:, None], axis)) * side / 2).clip(0, 1)
            image = _toned(kind, _crop(image, side, rng), rng) * (
                inside if rng.random() < 0.85 else 1
            )
        truths.append(image)
    depth = _tensor(log_uniform(rng, 1, 9, count))[:, None, None]
    flux = _tensor(log_uniform(rng, 15, 3e4 if rng.random() < 0.8 else 1e6, count))[:, None, None]
    truth, mask = depth * _tensor(truths), None
    if rng.random() < 0.15:
        mask = (rng.random((count, 1, cells)) > 0.03) & (
            rng.random((count, len(radon.geometry.angles), 1)) > 0.05
        )
    background = (
        flux * _tensor(log_uniform(rng, 1e-3, 0.1, count))[:, None, None] * (rng.random() < 0.2)
    )
    model: pwp.Emission | pwp.Transmission
    if rng.random() < 0.1:
        model = pwp.Emission(radon, exposure=flux / depth, background=background, mask=mask)
    else:
        model = pwp.Transmission(radon, flux, background=background, mask=mask)
    floor = 4e-3 * depth.flatten() ** 2 * flux.flatten() ** -0.4
    return SimulatedBatch(model, model.sample(truth), truth, torch.ones(()), floor)


def draw(pool: Pool, seed: int, pixels: int) -> SimulatedBatch:
    rng = np.random.default_rng([7, seed])
    torch.manual_seed(seed)
    kind = "dbdcdbdb"[seed % 8]
    return (
        tomography(pool, rng, pixels) if kind == "c" else emission(pool, rng, pixels, kind == "b")
    )
