"""From the options and the file's header to a blur, and a stack of images."""

from __future__ import annotations

import contextlib
import math

import torch

import torchpwp as pwp
from torchpwp._core import checks
from torchpwp._instruments.settings import Settings
from torchpwp._instruments.stack import Stack, image_stack
from torchpwp._io.arrays import open_array
from torchpwp._io.source import Source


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
        blur.image_shape_for(torch.empty(stack.sample_shape, device="meta"))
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
