"""From the options and the file's header to a blur for each channel, and a stack of images."""

from __future__ import annotations

import contextlib
import math
import warnings

import numpy as np
import torch

import torchpwp as pwp
from torchpwp._core import checks
from torchpwp._instruments import beads
from torchpwp._instruments.optics import Lens, computed_psf
from torchpwp._instruments.settings import ArrayFile, Settings
from torchpwp._instruments.stack import Stack, image_stack
from torchpwp._io import units
from torchpwp._io.source import Metadata, Source

_SAME_SIZE = 0.02
_MOST_RESAMPLING = 20
_STOKES_SHIFT = 0.92  # A typical excitation wavelength, over the emission's.
_IMMERSIONS = (1.0, 1.333, 1.515)  # Air, water and oil.


def blurred(
    settings: Settings, source: Source, files: contextlib.ExitStack, notes: list[str]
) -> tuple[Stack, list[pwp.LinearOperator]]:
    """One operator for all channels, or one for each."""
    optical = (settings.na, settings.wavelength, settings.refractive_index, settings.pinhole)
    computed = isinstance(settings.psf, str) or any(value is not None for value in optical)
    if (settings.psf is not None or computed) and settings.sigma is not None:
        raise ValueError("give --psf or --sigma, not both")
    if isinstance(settings.psf, ArrayFile | tuple):
        if computed:
            raise ValueError("give a PSF file or the optics to compute one from, not both")
        stack, psfs = _from_files(settings, source, files, notes)
    elif computed:
        stack, psfs = _from_optics(settings, source, notes)
    elif settings.sigma is not None:
        return _gaussian(settings, settings.sigma, source, notes)
    else:
        return image_stack(source, settings.axes, 2, notes), [pwp.Identity()]
    if len(psfs) not in (1, stack.channels):
        raise ValueError(
            f"there are {len(psfs)} PSFs, but the counts have {stack.channels} channels"
        )
    with warnings.catch_warnings(action="ignore"):  # Any shift has been reported.
        return stack, [pwp.Blur(torch.tensor(p / p.sum()).float(), settings.boundary) for p in psfs]


def _gaussian(
    settings: Settings, widths: tuple[float, ...], source: Source, notes: list[str]
) -> tuple[Stack, list[pwp.LinearOperator]]:
    if len(widths) > 3:
        raise ValueError("--sigma takes one width, or one for each of Y,X or Z,Y,X")
    sigmas = [checks.check_number(sigma, "--sigma") for sigma in widths]
    sigmas = sigmas * 2 if len(sigmas) == 1 else sigmas
    stack, sizes = image_stack(source, settings.axes, len(sigmas), notes), []
    for axis, sigma, length in zip(stack.inner, sigmas, stack.sample_shape, strict=True):
        if 4 * sigma > length:
            if axis != "Z":
                raise ValueError(
                    f"a PSF of sigma {sigma:g} is larger than the image {stack.sample_shape}"
                )
            notes.append(f"the PSF was cropped to the {length} planes of the data")
        sizes.append(2 * min(math.ceil(4 * sigma), (length - 1) // 2) + 1)
    return stack, [pwp.Blur(pwp.gaussian_psf(sizes, sigmas), settings.boundary)]


def _from_files(
    settings: Settings, source: Source, files: contextlib.ExitStack, notes: list[str]
) -> tuple[Stack, list[np.ndarray]]:
    given = settings.psf if isinstance(settings.psf, tuple) else (settings.psf,)
    axes = (settings.axes or source.axes).upper()
    kernels = [
        pair
        for own in given
        if isinstance(own, ArrayFile)
        for pair in _read(own, source, axes, files)
    ]
    if len({psf.ndim for psf, _ in kernels}) > 1:
        raise ValueError("the PSFs of the channels must all be 2-D, or all be 3-D")
    stack, psfs = image_stack(source, settings.axes, kernels[0][0].ndim, notes), []
    for channel, (psf, metadata) in enumerate(kernels):
        own: list[str] = []
        psf = _on_the_images_grid(beads.without_pedestal(psf, own), metadata, stack, own)
        if np.abs(shift := beads.shift_of(psf)).max() >= 0.95:
            listed = ", ".join(f"{value:.1f}" for value in shift + 0.0)
            if settings.center_psf:
                psf = beads.centred(psf)
                own.append(f"the PSF was ({listed}) pixels off its centre, and was centred")
            else:
                warnings.warn(
                    f"the PSF is ({listed}) pixels off its centre, index size // 2, so the image "
                    "will shift by as much; --center-psf centres it",
                    stacklevel=2,
                )
        if (fitting := beads.cropped(psf, stack.sample_shape)).shape != psf.shape:
            if not fitting.sum() > 0:
                raise ValueError("the PSF has no light near its centre; try --center-psf")
            own.append(
                f"the PSF was cropped to {fitting.shape} to fit the data, and kept "
                f"{fitting.sum() / psf.sum():.1%} of its light"
            )
        own.append(f"the PSF summed to {fitting.sum():g}, and was scaled to sum 1")
        notes += [f"channel {channel}: " * (len(kernels) > 1) + note for note in own]
        psfs.append(fitting)
    return stack, psfs


def _read(
    file: ArrayFile, counts: Source, count_axes: str, files: contextlib.ExitStack
) -> list[tuple[np.ndarray, Metadata]]:
    """The PSF of each channel in the file."""
    kernel = file.open(files)
    values, axes = (
        checks.as_float(kernel.whole(), "the PSF", torch.float64).double().numpy(),
        kernel.axes,
    )
    if kernel.column_major and values.ndim == 3:
        values = np.moveaxis(values, 2, 0)
    if axes.endswith("S") and not count_axes.endswith("S") and counts.shape[-1] != kernel.shape[-1]:
        raise ValueError(f"the PSF {file} is a colour image; give it as one channel")
    named = [
        axes.index(axis) for axis in "CS" if axis in axes and (axis == "C" or axes.endswith("S"))
    ]
    flat_channels = "C" in count_axes and len(count_axes) == values.ndim == 3
    if not named and (values.ndim == 4 or flat_channels):
        named = [0]
    psfs = []
    for psf in np.moveaxis(values, named[0], 0) if named else [values]:
        while psf.ndim > 2 and len(psf) == 1:
            psf = psf[0]
        with warnings.catch_warnings(action="ignore"):
            pwp.Blur(psf)  # It names what is wrong with one.
        psfs.append((psf, kernel.metadata))
    return psfs


def _on_the_images_grid(
    psf: np.ndarray, own: Metadata, stack: Stack, notes: list[str]
) -> np.ndarray:
    image = stack.source.metadata
    if (factor := units.ratio(own.unit, image.unit)) is None:
        return psf
    shared = own.spacing.keys() & image.spacing.keys()
    sizes = [factor * own.spacing[a] / image.spacing[a] if a in shared else 1 for a in stack.inner]
    sizes = [1 if abs(size - 1) < _SAME_SIZE else size for size in sizes]
    if all(size == 1 for size in sizes):
        return psf
    listed = f"the PSF's pixels are {' x '.join(f'{size:.3g}' for size in sizes)} of the image's"
    if not all(1 / _MOST_RESAMPLING <= size <= _MOST_RESAMPLING for size in sizes):
        warnings.warn(f"{listed}, which is unlikely, so they were taken as equal", stacklevel=2)
        return psf
    notes.append(f"{listed}, so it was resampled")
    return beads.resampled(psf, sizes)


def _from_optics(
    settings: Settings, source: Source, notes: list[str]
) -> tuple[Stack, list[np.ndarray]]:
    metadata, known = source.metadata, source.metadata.optics
    axes = (settings.axes or source.axes).upper()
    deep = "Z" in axes and source.shape[axes.index("Z")] > 1
    stack = image_stack(source, settings.axes, len(settings.spacing or ()) or 2 + deep, notes)
    scale = units.microns(metadata.unit) or 0
    voxel = settings.spacing or [scale * metadata.spacing.get(axis, 0) for axis in stack.inner]
    aperture = known.aperture if settings.na is None else checks.check_number(settings.na, "--na")
    emissions = settings.wavelength or known.emission
    lacking = {
        "--na": aperture,
        "--wavelength": emissions and all(emissions),
        "--spacing": all(voxel),
    }
    if missing := [option for option, value in lacking.items() if not value]:
        raise ValueError(
            f"the file does not say enough to compute a PSF: give {' and '.join(missing)}"
        )
    assert aperture is not None
    index = settings.refractive_index or known.refractive_index
    index = index or next((n for n in _IMMERSIONS if n > 1.04 * aperture), _IMMERSIONS[-1])
    if aperture >= index:
        raise ValueError(f"the aperture {aperture:g} must be below the refractive index {index:g}")
    confocal = settings.psf == "confocal" or (
        settings.psf != "widefield" and bool(known.confocal or settings.pinhole)
    )
    pinhole = (
        checks.check_number(settings.pinhole or known.pinhole or 1, "--pinhole")
        if confocal
        else None
    )
    psfs = []
    for channel, emission in enumerate(emissions):
        if not emission or not 100 <= emission <= 3000:
            raise ValueError(f"--wavelength is in nanometres, but is {emission}")
        stated = known.excitation[channel] if channel < len(known.excitation) else None
        lens = Lens(aperture, index, emission, stated or _STOKES_SHIFT * emission, pinhole)
        psfs.append(
            computed_psf(
                lens, [checks.check_number(v, "--spacing") for v in voxel], stack.sample_shape
            )
        )
    kind = f"confocal PSF with a pinhole of {pinhole:g} Airy units" if confocal else "widefield PSF"
    notes.append(
        f"a {kind} was computed for NA {aperture:g}, refractive index {index:g}, "
        f"{', '.join(f'{own:g}' for own in emissions)} nm, and voxels of "
        f"{' x '.join(f'{size:.3g}' for size in voxel)} um"
    )
    return stack, psfs
