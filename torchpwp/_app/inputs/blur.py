"""Build the blur of each channel for `restore`, from the options and the file's header."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np
import torch

from torchpwp._app.options import RestoreOptions
from torchpwp._backend import checks
from torchpwp._backend.diagnostic import Diagnostic, finding, located, once_each
from torchpwp._backend.messages import collecting_warnings
from torchpwp.calibration.psf import (
    Lens,
    centred,
    computed_psf,
    cropped,
    is_in_fft_order,
    resampled,
    shift_of,
    usable_depth,
    without_pedestal,
)
from torchpwp.io import units
from torchpwp.io.named import ArrayFile
from torchpwp.io.source import Metadata, Optics, Source
from torchpwp.io.stack import Samples, data_stack, image_stack
from torchpwp.operators.base import Identity, LinearOperator
from torchpwp.operators.blur import Blur, gaussian_psf
from torchpwp.operators.probing import blank_for
from torchpwp.operators.varying_blur import VaryingBlur

_SAME_SIZE = 0.02  # Headers round their pixel sizes by about so much.
_MOST_RESAMPLING = 20  # A larger ratio of pixel sizes is rather a wrong unit.
_OFF_CENTRE = 0.95  # Pixels: a whole one, less the centroid's noise.
_EVEN = 0.02  # A flat image gives flat data if they vary by less than this share.


class Grid(NamedTuple):
    """How an operator's image relates to its data."""

    shape: tuple[int, ...]  # Of the image.
    zoom: tuple[int, ...] | None  # Image pixels per data pixel. None if the data are no picture.
    gain: float | None  # The data of a flat image of 1. None if they are not flat.

    @staticmethod
    def of(operator: LinearOperator, data_shape: tuple[int, ...]) -> Grid:
        """Ask an operator of the user's for its grid, and probe it for what it does not state."""
        blank = blank_for(operator)
        shape = data_shape
        if not operator._convolves():
            shape = operator.image_shape_for(blank.new_zeros(data_shape))
        if operator.scan_geometry() is not None:
            return Grid(shape, None, None)
        if shape == data_shape and (kernel := operator.convolution_kernel(shape)) is not None:
            return Grid(shape, (1,) * len(shape), float(kernel.sum()))
        flat = operator.as_linear_map(shape, blank).forward(blank.new_ones(1, *shape))[0]
        if zoom := _zoom(operator, shape, data_shape):  # A blur may lose light at the edges.
            for dim in range(-len(shape), 0):
                edge = flat.shape[dim] // 8
                flat = flat.narrow(dim, edge, flat.shape[dim] - 2 * edge)
        is_flat = flat.max() - flat.min() < _EVEN * flat.mean()
        return Grid(shape, zoom, float(flat.mean()) if is_flat else None)


def _zoom(
    operator: LinearOperator, shape: tuple[int, ...], data_shape: tuple[int, ...]
) -> tuple[int, ...] | None:
    """Return the binning, if the data's last axes show a point of the image where it is."""
    picture = data_shape[-len(shape) :]
    if len(picture) < len(shape) or np.mod(shape, picture).any():
        return None
    zoom = np.floor_divide(shape, picture)
    for place in np.array(shape) // 4, 3 * np.array(shape) // 4:
        light = operator.psf_at(tuple(place.tolist()), shape).reshape(-1, *picture).sum(0)
        peak = np.array(np.unravel_index(int(light.argmax()), picture))
        if (np.abs(peak - place // zoom) > np.array(picture) / 8).any():
            return None
    return tuple(zoom.tolist())


def blur_operators(
    options: RestoreOptions, source: Source, files: contextlib.ExitStack, notes: list[Diagnostic]
) -> tuple[Samples, list[LinearOperator]]:
    """Return the samples, and one operator for all channels or one for each."""
    optical = (options.na, options.wavelength, options.refractive_index, options.pinhole)
    computed = isinstance(options.psf, str) or any(value is not None for value in optical)
    if options.operator is not None:
        if options.psf is not None or options.sigma is not None or computed:
            raise ValueError("give operator or a PSF (psf, sigma or the optics), not both")
        return _samples_for(options.operator, source, options.axes, notes), [options.operator]
    if (options.psf is not None or computed) and options.sigma is not None:
        raise ValueError("give --psf or --sigma, not both")
    if isinstance(options.psf, ArrayFile | tuple):
        if computed:
            raise ValueError("give a PSF file or the optics to compute one from, not both")
        stack, psfs = _from_files(options, source, files, notes)
    elif computed:
        stack, psfs = _from_optics(options, source, notes)
    elif options.sigma is not None:
        return _gaussian(options, options.sigma, source, notes)
    else:
        return image_stack(source, options.axes, 2, notes), [Identity()]
    if len(psfs) not in (1, stack.channels):
        raise ValueError(
            f"there are {len(psfs)} PSFs, but the counts have {stack.channels} channels"
        )
    with collecting_warnings():  # Any shift has been reported.
        return stack, [_blur(torch.tensor(p).float(), options.boundary) for p in psfs]


def _blur(psf: torch.Tensor, boundary: str) -> LinearOperator:
    """Return the operator of one PSF, or of a grid of them."""
    if psf.ndim <= 3:
        return Blur(psf, boundary)
    if boundary != "reflect":
        raise ValueError(
            f"under a grid of PSFs the edges reflect, so leave out --boundary {boundary}"
        )
    return VaryingBlur(psf)


def _samples_for(
    operator: LinearOperator, source: Source, axes: str | None, notes: list[Diagnostic]
) -> Samples:
    """See the source as samples of an operator's data."""
    if math.prod(leading := operator._sample_shape()) > 1:
        raise ValueError(
            f"the operator differs between {leading} samples, but restore takes one for all "
            "slices; restore each apart, or use reconstruct"
        )
    if operator.image_ndim == operator.data_ndim in (2, 3) and operator.scan_geometry() is None:
        stack = image_stack(source, axes, operator.data_ndim, notes)
    else:
        stack = data_stack(source, axes, operator.data_ndim)
    operator.check_data_shape(torch.zeros(()).expand(stack.sample_shape))
    return stack


def _gaussian(
    options: RestoreOptions, widths: tuple[float, ...], source: Source, notes: list[Diagnostic]
) -> tuple[Samples, list[LinearOperator]]:
    """Return the samples, and the blur by a Gaussian of these widths in pixels."""
    if len(widths) > 3:
        raise ValueError("--sigma takes one width, or one for each of Y,X or Z,Y,X")
    sigmas = [checks.check_number(sigma, "--sigma") for sigma in widths]
    sigmas = sigmas * 2 if len(sigmas) == 1 else sigmas
    stack, sizes = image_stack(source, options.axes, len(sigmas), notes), []
    for axis, sigma, length in zip(stack.inner, sigmas, stack.sample_shape, strict=True):
        usable = length
        if 4 * sigma > length:
            if axis != "Z":
                raise ValueError(
                    f"a PSF of sigma {sigma:g} is larger than the image {stack.sample_shape}"
                )
            whole = gaussian_psf((2 * math.ceil(4 * sigma) + 1, 1, 1), sigma).numpy()
            usable = usable_depth(whole, length, options.boundary == "reflect")
            if 4 * sigma > usable:
                notes.append(finding("psf-depth-cropped", planes=length))
        sizes.append(2 * min(math.ceil(4 * sigma), (usable - 1) // 2) + 1)
    return stack, [Blur(gaussian_psf(sizes, sigmas), options.boundary)]


def _from_files(
    options: RestoreOptions, source: Source, files: contextlib.ExitStack, notes: list[Diagnostic]
) -> tuple[Samples, list[np.ndarray]]:
    """Return the samples, and each channel's PSF or grid of PSFs from the given files."""
    given = options.psf if isinstance(options.psf, tuple) else (options.psf,)
    listed = [file for file in given if isinstance(file, ArrayFile)]
    kernels = [
        (*pair, file) for file in listed for pair in _read(file, source, options.axes, files)
    ]
    if len(ndims := {_psf_ndim(psf) for psf, *_ in kernels}) > 1:
        raise ValueError("the PSFs of the channels must all be 2-D, or all be 3-D")
    stack, psfs = image_stack(source, options.axes, ndim := ndims.pop(), notes), []
    for channel, (values, metadata, file) in enumerate(kernels):
        grid = values.shape[:-ndim]
        found = [finding("psf-grid", grid=grid, shape=values.shape[-ndim:])] if grid else []
        each = [
            _prepared(values[node], metadata, file, options, stack, found)
            for node in np.ndindex(grid)
        ]
        sizes = np.max([psf.shape for psf in each], 0)
        psfs.append(np.reshape([_padded(psf, sizes) for psf in each], (*grid, *sizes)))
        found = once_each(found) if grid else found
        notes += [located(note, channel=channel) for note in found] if len(kernels) > 1 else found
    return stack, psfs


def _psf_ndim(values: np.ndarray) -> int:
    """Return how many axes make one PSF. A grid has as many again."""
    return values.ndim if values.ndim <= 3 else values.ndim // 2


def _padded(psf: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the PSF in an array of these sizes, still centred on index size // 2."""
    before = sizes // 2 - np.array(psf.shape) // 2
    return np.pad(psf, np.transpose([before, sizes - psf.shape - before]))


def _prepared(
    psf: np.ndarray,
    metadata: Metadata,
    file: ArrayFile,
    options: RestoreOptions,
    stack: Samples,
    notes: list[Diagnostic],
) -> np.ndarray:
    """Return a PSF without its pedestal, centred, on the image's pixels and scaled to sum 1."""
    if options.center_psf is not False and is_in_fft_order(psf):
        notes.append(finding("psf-centred", shift=shift_of(psf) + 0.0))
        psf = centred(psf)
    psf = _on_the_images_grid(without_pedestal(psf, notes), metadata, stack, notes)
    if options.center_psf is not False and np.abs(shift := shift_of(psf)).max() >= _OFF_CENTRE:
        # A bead lies wherever it was cropped, but a program may shift its array on purpose.
        moves = options.center_psf or file.array is None
        psf = centred(psf) if moves else psf
        notes.append(finding("psf-centred" if moves else "psf-off-centre", shift=shift + 0.0))
    room = list(stack.sample_shape)
    room[0] = usable_depth(psf, room[0], options.boundary == "reflect")
    if (fitting := cropped(psf, tuple(room))).shape != psf.shape:
        if not fitting.sum() > 0:
            raise ValueError("the PSF has no light near its centre; try --center-psf")
        notes.append(finding("psf-cropped", shape=fitting.shape, kept=fitting.sum() / psf.sum()))
    # Light that falls beyond the unseen planes is lost, and not shared among the others.
    deep = room[0] > stack.sample_shape[0]
    total = (cropped(psf, (len(psf), *room[1:])) if deep else fitting).sum()
    notes.append(finding("psf-scaled", total=total))
    return fitting / total


def _read(
    file: ArrayFile, counts: Source, given_axes: str | None, files: contextlib.ExitStack
) -> list[tuple[np.ndarray, Metadata]]:
    """Return the PSF of each channel in the file, or its one grid of PSFs."""
    kernel, count_axes = file.open(files), (given_axes or counts.axes).upper()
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
    if not named and _is_grid(values, counts, given_axes):
        return [(_as_grid(values, file), kernel.metadata)]
    flat_channels = "C" in count_axes and len(count_axes) == values.ndim == 3
    if not named and (values.ndim == 4 or flat_channels):
        named = [0]
    psfs = []
    for psf in np.moveaxis(values, named[0], 0) if named else [values]:
        while psf.ndim > 2 and len(psf) == 1:
            psf = psf[0]
        with collecting_warnings():
            Blur(psf)  # It names what is wrong with one.
        psfs.append((psf, kernel.metadata))
    return psfs


def _is_grid(values: np.ndarray, counts: Source, axes: str | None) -> bool:
    """Whether they are a grid of PSFs. Four axes are one only if they fit no channels' PSFs."""
    if values.ndim != 4:
        return math.prod(values.shape[:-3]) > 1
    try:
        stack = image_stack(counts, axes, 2 if values.shape[1] == 1 else 3, [])
    except ValueError:  # The counts have no depth.
        return True
    is_volume = values.shape[1] > 1 and (stack.channels > 1 or "Z" in (axes or counts.axes).upper())
    return len(values) not in (1, stack.channels) and not is_volume


def _as_grid(values: np.ndarray, file: ArrayFile) -> np.ndarray:
    """Check a grid of PSFs. One of a single plane in depth is a 2-D grid."""
    if values.ndim not in (4, 6):
        raise ValueError(
            f"the PSF {file} has shape {values.shape}, but a grid of PSFs is (rows, columns, h, w) "
            "or (planes, rows, columns, d, h, w)"
        )
    with collecting_warnings():
        VaryingBlur(values)  # It names what is wrong with one.
    return (
        values[0, :, :, 0] if values.ndim == 6 and len(values) == values.shape[3] == 1 else values
    )


def _on_the_images_grid(
    psf: np.ndarray, kernel: Metadata, stack: Samples, notes: list[Diagnostic]
) -> np.ndarray:
    """Resample the PSF to the image's pixels, if both files state their sizes."""
    image = stack.source.metadata
    if (factor := units.ratio(kernel.unit, image.unit)) is None:
        return psf
    shared = kernel.spacing.keys() & image.spacing.keys()
    sizes = [
        factor * kernel.spacing[a] / image.spacing[a] if a in shared else 1 for a in stack.inner
    ]
    sizes = [1 if abs(size - 1) < _SAME_SIZE else size for size in sizes]
    if all(size == 1 for size in sizes):
        return psf
    if not all(1 / _MOST_RESAMPLING <= size <= _MOST_RESAMPLING for size in sizes):
        notes.append(finding("psf-pixels-unlikely", sizes=sizes))
        return psf
    notes.append(finding("psf-resampled", sizes=sizes))
    return resampled(psf, sizes)


def _from_optics(
    options: RestoreOptions, source: Source, notes: list[Diagnostic]
) -> tuple[Samples, list[np.ndarray]]:
    """Return the samples, and each channel's PSF as computed from the optics."""
    metadata = source.metadata
    axes = (options.axes or source.axes).upper()
    deep = "Z" in axes and source.shape[axes.index("Z")] > 1
    stack = image_stack(source, options.axes, len(options.spacing or ()) or 2 + deep, notes)
    scale = units.microns(metadata.unit) or 0
    voxel = options.spacing or [scale * metadata.spacing.get(axis, 0) for axis in stack.inner]
    found = lenses(options, metadata.optics, list(voxel), notes)
    voxel = [checks.check_number(size, "--spacing") for size in voxel]
    psfs = (computed_psf(lens, voxel, stack.sample_shape) for lens in found)
    return stack, [psf / psf.sum() for psf in psfs]


def voxel_size(
    options: RestoreOptions, stack: Samples, grid: Grid, notes: list[Diagnostic]
) -> tuple[float, ...] | None:
    """Return the image's voxel size: the given one, or else the file's."""
    spacing, known = options.spacing, stack.source.metadata.spacing
    if spacing is None and grid.zoom and len(grid.zoom) == 3 and set(known) >= set("ZYX"):
        spacing = tuple(known[axis] / zoom for axis, zoom in zip("ZYX", grid.zoom, strict=True))
        notes.append(finding("voxel-size", spacing=spacing))
    return spacing


# Typical excitation wavelengths over the emission's, for one photon and for two; and the ratios
# from which it takes two, or three.
_USUAL_EXCITATION, _MORE_PHOTONS = (0.92, 1.77), (1.2, 2.4)
_IMMERSIONS = (1.0, 1.333, 1.515)  # Air, water and oil.
_LIKELY_PINHOLES = 0.1, 30  # Airy units.


def lenses(
    options: RestoreOptions, known: Optics, voxel: list[float], notes: list[Diagnostic]
) -> list[Lens]:
    """Return each channel's optics: those that were given, and otherwise the file's."""
    aperture = known.aperture if options.na is None else checks.check_number(options.na, "--na")
    emissions = options.wavelength or known.emission
    lacking = {"--na": aperture, "--wavelength": emissions and all(emissions)}
    if missing := [
        name for name, value in (lacking | {"--spacing": all(voxel)}).items() if not value
    ]:
        raise ValueError(
            f"the file does not say enough to compute a PSF: give {' and '.join(missing)}"
        )
    assert aperture is not None
    index = options.refractive_index or known.refractive_index
    index = index or next((n for n in _IMMERSIONS if n > 1.04 * aperture), _IMMERSIONS[-1])
    if aperture >= index:
        raise ValueError(f"the aperture {aperture:g} must be below the refractive index {index:g}")
    named, found = options.psf in ("widefield", "confocal") or bool(options.pinhole), []
    for channel, emission in enumerate(emissions):
        if not emission or not 100 <= emission <= 3000:
            raise ValueError(f"--wavelength is in nanometres, but is {emission}")
        stated = _of(known.excitation, channel)
        ratio = stated / emission if stated else _USUAL_EXCITATION[known.multiphoton]
        photons = 1 if named else 1 + sum(ratio > least for least in _MORE_PHOTONS)
        lens = Lens(aperture, index, emission, ratio * emission, None, photons)
        if photons == 1 and options.psf != "widefield" and (named or known.confocal):
            pinhole = (
                options.pinhole or known.pinhole or _in_airy_units(known, channel, lens, notes)
            )
            excitation = emission * (ratio if ratio <= 1 else _USUAL_EXCITATION[0])
            pinhole = checks.check_number(pinhole, "--pinhole")
            lens = lens._replace(excitation=excitation, pinhole=pinhole)
        found.append(lens)
    for code in dict.fromkeys(map(_code, found)):
        alike = [lens for lens in found if _code(lens) == code]
        shared = {"aperture": aperture, "refractive_index": index, "pinhole": alike[0].pinhole}
        shared |= {"photons": alike[0].photons, "excitation": alike[0].excitation}
        notes.append(finding(code, wavelengths=[a.emission for a in alike], voxel=voxel, **shared))
    return found


def _code(lens: Lens) -> str:
    """Return the code of the note for this kind of microscope."""
    if lens.photons > 1:
        return "psf-multiphoton"
    return "psf-confocal" if lens.pinhole else "psf-widefield"


def _of(values: tuple[float | None, ...], channel: int) -> float | None:
    """Return a channel's value. The last one serves for any further channels."""
    return values[min(channel, len(values) - 1)] if values else None


def _in_airy_units(known: Optics, channel: int, lens: Lens, notes: list[Diagnostic]) -> float:
    """Convert the file's pinhole to Airy units, or return 1 if that is not possible."""
    if not (diameter := _of(known.pinhole_sizes, channel)):
        return 1.0
    airy = 1.22e-3 * lens.emission / lens.aperture * (known.magnification or 0)
    if _LIKELY_PINHOLES[0] * airy < diameter < _LIKELY_PINHOLES[1] * airy:
        return round(diameter / airy, 2)
    if channel == 0:
        notes.append(finding("pinhole-unknown", diameter=diameter))
    return 1.0
