"""From the options and the file's header to an operator, a prior and a stack of samples."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import os
from pathlib import Path

import numpy as np
import torch

import torchpwp as pwp
from torchpwp._cli.settings import Settings
from torchpwp._core import checks
from torchpwp._io.arrays import open_array
from torchpwp._io.geometry import read_geometry
from torchpwp._io.source import Source
from torchpwp._io.stack import Stack, image_stack, sinogram_stack
from torchpwp._io.text import read_angle_list
from torchpwp._training.checkpoints import SHIPPED, shipped_file

# Measured peaks, rounded up: TV at 2048×2048, and the "restore" prior at 1024×1024.
_BASE_BYTES = 500 << 20
_BYTES_PER_PIXEL = 550
_BYTES_PER_PIXEL_LEARNED = 1200


def blurred(
    settings: Settings, source: Source, files: contextlib.ExitStack, notes: list[str]
) -> tuple[Stack, pwp.LinearOperator]:
    if settings.psf is not None and settings.sigma is not None:
        raise ValueError("give --psf or --sigma, not both")
    if settings.psf is not None:
        kernel = open_array(settings.psf.path, settings.psf.name, files)
        if kernel.axes.endswith("S"):
            raise ValueError(f"the PSF {settings.psf} is a colour image; give it as one channel")
        if math.prod(kernel.shape) > math.prod(source.shape):
            raise ValueError(f"the PSF {kernel.shape} is larger than the image {source.shape}")
        psf = checks.as_float(kernel.whole(), "the PSF", torch.float64).double()
        while psf.ndim > 2 and len(psf) == 1:
            psf = psf[0]
        total = float(pwp.Blur(psf).psf.sum())
        notes.append(f"the PSF summed to {total:g}, and was scaled to sum 1")
        blur = pwp.Blur((psf / total).float(), settings.boundary)
        stack = image_stack(source, settings.axes, psf.ndim, notes)
        blur._fitting_shape(torch.empty(stack.sample_shape, device="meta"))
        return stack, blur
    if settings.sigma is None:
        return image_stack(source, settings.axes, 2, notes), pwp.Identity()
    if len(settings.sigma) > 3:
        raise ValueError("--sigma takes one width, or one for each of Y,X or Z,Y,X")
    sigmas = [checks.check_number(sigma, "--sigma") for sigma in settings.sigma]
    sigmas = sigmas * 2 if len(sigmas) == 1 else sigmas
    stack = image_stack(source, settings.axes, len(sigmas), notes)
    sizes = []
    for sigma, length in zip(sigmas, stack.sample_shape, strict=True):
        if 4 * sigma > length:
            raise ValueError(
                f"a PSF of sigma {sigma:g} is larger than the image {stack.sample_shape}"
            )
        sizes.append(2 * min(math.ceil(4 * sigma), (length - 1) // 2) + 1)
    return stack, pwp.Blur(pwp.gaussian_psf(sizes, sigmas), settings.boundary)


def scanned(settings: Settings, source: Source, notes: list[str]) -> tuple[Stack, pwp.Radon]:
    angles = source.companions["angles"].whole() if "angles" in source.companions else None
    if settings.angles is not None:
        degrees = np.array(read_angle_list(settings.angles))
        if len(degrees) > 7 and np.ptp(degrees) <= 2 * math.pi + 1e-3:
            raise ValueError(
                f"{settings.angles} spans only {np.ptp(degrees):.3g} degrees: it looks like radians"
            )
        angles = np.deg2rad(degrees)
    if settings.geometry is not None:
        geometry = read_geometry(settings.geometry, angles)
        if settings.angles is not None:
            geometry = dataclasses.replace(geometry, angles=angles)
        stack = sinogram_stack(source, settings.axes, *geometry.sinogram_shape, notes)
    elif angles is None:
        raise ValueError("the scan's angles are unknown: give --geometry or --angles")
    else:
        stack = sinogram_stack(source, settings.axes, len(angles), None, notes)
        cells = stack.sample_shape[1]
        geometry = pwp.ParallelBeam((cells, cells), angles, cells)
        notes.append(
            "with no --geometry, the beam is parallel and the result is attenuation per pixel"
        )
    if isinstance(settings.center, float):
        if not 0 <= settings.center <= geometry.detectors - 1:
            raise ValueError(
                f"--center {settings.center:g} is not among the {geometry.detectors} columns"
            )
        return stack, centred(pwp.Radon(geometry), settings.center)
    return stack, pwp.Radon(geometry)


def centred(radon: pwp.Radon, column: float) -> pwp.Radon:
    offset = (radon.geometry.detectors - 1) / 2 - column
    return pwp.Radon(dataclasses.replace(radon.geometry, detector_offset=offset))


def prior(settings: Settings, stack: Stack, notes: list[str]) -> pwp.Prior:
    if settings.prior not in (None, "tv"):
        name = str(settings.prior)
        if name not in SHIPPED and not Path(name).is_file():
            hint = checks.nearest(name, SHIPPED)
            raise ValueError(f"--prior {name} is no file, nor one of tv, restore and ct{hint}")
        return pwp.load_prior(shipped_file(name) if name in SHIPPED else name)
    spacing, known = settings.spacing, stack.source.metadata.spacing
    if spacing is None and stack.inner == "ZYX" and set(known) >= set("ZYX"):
        spacing = tuple(known[axis] for axis in "ZYX")
        notes.append(
            f"TV uses the file's voxel size, {' x '.join(f'{size:g}' for size in spacing)}"
        )
    return pwp.TotalVariation(spacing=spacing)


def check_memory(
    stack: Stack, operator: pwp.LinearOperator, limit: float | None, *, learned: bool, held: int = 0
) -> None:
    """From shapes alone. `held` counts samples that stay in memory."""
    pixels = math.prod(stack.sample_shape)
    needed = _BASE_BYTES + 16 * held * pixels
    if isinstance(operator, pwp.Radon):
        pixels += math.prod(operator.geometry.image_shape)
    needed += pixels * (_BYTES_PER_PIXEL_LEARNED if learned else _BYTES_PER_PIXEL) * (not held)
    if not stack.source.streams:
        needed += math.prod(stack.source.shape) * stack.source.dtype.itemsize
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if limit is not None and needed > limit:
        raise ValueError(
            f"counts of shape {stack.source.shape} would need about {needed / 2**30:.1f} GB of "
            f"memory, past the limit of {limit / 2**30:.1f} GB; crop or bin "
            "them, or raise --max-memory"
        )
