"""From the options, the file's header and a scanner's settings to a projector and sinograms."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from torchpwp._app.options import CtOptions
from torchpwp._backend.diagnostic import Diagnostic, finding
from torchpwp.calibration.scan.sinogram import looks_transposed
from torchpwp.io import scanners
from torchpwp.io.angles import read_angle_list
from torchpwp.io.named import ArrayFile
from torchpwp.io.source import Source
from torchpwp.io.stack import Samples, projection_stack, sinogram_stack
from torchpwp.operators.tomography.geometry import ParallelBeam
from torchpwp.operators.tomography.radon import Radon

_FAR_OFF = 0.15  # Of the detector's width. Set by hand.
_UPRIGHT = 0.5  # Degrees by which a tilt axis may lean unremarked.


def given_angles(options: CtOptions, views: Collection[int] = ()) -> np.ndarray | None:
    """Return the angles of `--angles` in radians, or None. `views` are their likely numbers."""
    if (listed := options.angles) is None:
        return None
    degrees = np.array(read_angle_list(listed, views) if isinstance(listed, Path) else listed)
    if len(degrees) > 7 and np.ptp(degrees) <= 2 * math.pi + 1e-3:
        name = listed if isinstance(listed, Path) else "angles"
        raise ValueError(f"{name} spans only {np.ptp(degrees):.3g} degrees: it looks like radians")
    return np.deg2rad(degrees)


def scan_operator(
    options: CtOptions, source: Source, notes: list[Diagnostic]
) -> tuple[Samples, Radon]:
    """Return a scan's sinograms and their projector, from the options and the file."""
    if (angles := given_angles(options, source.shape)) is None and "angles" in source.companions:
        angles = source.companions["angles"].whole()
    if angles is not None and options.axes is None:
        source, angles = _along_the_tilt_axis(options, source, angles, notes)
    if options.scanner_file:
        files = filter(None, (options.scanner_file, options.angle_file))
        notes.append(finding("scanner-file", name=" and ".join(file.name for file in files)))
    if options.geometry is not None:
        geometry = options.geometry
        if isinstance(geometry, Path):
            geometry = scanners.read_geometry(geometry, angles)
        if options.angles is not None:
            if getattr(geometry, "_given", None):
                raise ValueError("a geometry from vectors takes no --angles")
            geometry = dataclasses.replace(geometry, angles=angles)
        if len(geometry.image_shape) == 3:
            stack = projection_stack(source, options.axes, geometry.sinogram_shape)
        else:
            views, cells = geometry.sinogram_shape
            stack = _sinograms(options, source, views, cells, notes)
    elif angles is None:
        raise ValueError("the scan's angles are unknown: give --geometry or --angles")
    else:
        stack = _sinograms(options, source, len(angles), None, notes)
        cells = stack.sample_shape[1]
        geometry = ParallelBeam((cells, cells), angles, cells)
        notes.append(finding("parallel-beam"))
    if options.rows is not None and len(geometry.image_shape) == 2:
        stack = stack.only_rows(slice(*options.rows))
    if isinstance(options.center, float):
        if not 0 <= options.center <= (columns := stack.sample_shape[1]) - 1:
            raise ValueError(f"--center {options.center:g} is not among the {columns} columns")
        geometry = centred(options, geometry, options.center)
    return stack, Radon(geometry)


def _sinograms(
    options: CtOptions, source: Source, views: int, cells: int | None, notes: list[Diagnostic]
) -> Samples:
    """Return the file's sinograms, which may be stored as (detectors, views)."""
    *outer, height, width = (1, *source.shape) if len(source.shape) < 2 else source.shape
    is_open = options.axes is None and "V" not in source.axes and views not in outer
    is_matlabs = source.column_major and height != width
    if is_open and not is_matlabs and width == views and cells in (None, height):
        other = sinogram_stack(source, "Q" * len(outer) + "XV", views, height, [])
        if cells not in (None, views) or looks_transposed(other.read(len(other) // 2).T):
            notes.append(finding("transposed"))
            return other
    return sinogram_stack(source, options.axes, views, cells, notes)


def _along_the_tilt_axis(
    options: CtOptions, source: Source, angles: np.ndarray, notes: list[Diagnostic]
) -> tuple[Source, np.ndarray]:
    """Slice a tilt series across the image axis that is nearest to the tilt axis of its header.

    The views are not flipped, so that masks and flats still fit. Where that would mirror the
    volume, negating the angles mirrors it back.
    """
    if source.tilt_axis is None or len(source.shape) != 3:
        return source, angles
    quarters = round(source.tilt_axis / 90)
    if abs(lean := source.tilt_axis - 90 * quarters) > _UPRIGHT and options.center != "auto":
        notes.append(finding("tilt-axis-leans", degrees=lean))
    if quarters % 4:
        notes.append(finding("tilt-axis", degrees=source.tilt_axis))
    source = dataclasses.replace(source, axes="VXY" if quarters % 2 else "VYX")
    return source, -angles if quarters % 4 in (1, 2) else angles


def centred(options: CtOptions, geometry: Any, column: float) -> Any:
    """Return the geometry with its rotation axis at this column.

    Over a full turn, an axis far off centre widens the field of view, and so the image.
    """
    if len(geometry.image_shape) == 3:
        return geometry._with_axis(column, geometry._axis_line[1])
    cells = geometry.detectors
    middle = dataclasses.replace(geometry, detector_offset=0)._axis_column
    geometry = dataclasses.replace(geometry, detector_offset=middle - column)
    turned = np.sort(np.mod(geometry.angles, 2 * math.pi))
    full_turn = np.diff(turned, append=turned[0] + 2 * math.pi).max() < math.pi / 4
    if options.geometry is None and full_turn and abs(geometry.detector_offset) > _FAR_OFF * cells:
        side = cells + 2 * round(abs(geometry.detector_offset))
        geometry = dataclasses.replace(geometry, image_shape=(side, side))
    return geometry


def with_the_scanners_settings(options: CtOptions) -> CtOptions:
    """Fill in the options from a scanner's file: `--geometry`, the counts, or one beside them."""
    counts, settings = options.counts.path, options.geometry
    if settings is None and counts.suffix.lower() in scanners.SUFFIXES and counts.is_file():
        settings = counts
    elif settings is None and options.angles is None and counts.is_dir():
        if len(found := scanners.settings_in(counts)) > 1:
            names = ", ".join(file.name for file in found)
            raise ValueError(f"{counts} holds several scans, so name one with --geometry: {names}")
        settings = next(iter(found), None)
    if not (isinstance(settings, Path) and settings.suffix.lower() in scanners.SUFFIXES):
        return options
    filled, files, angles = copy.copy(options), list[int](), given_angles(options)
    scanners.read_scanner(settings, angles)  # What the file lacks is said first.
    if counts == settings or counts.is_dir():
        pattern, files = scanners.views_of(settings, counts if counts.is_dir() else None)
        vars(filled)["counts"] = ArrayFile(pattern)
    scanner = scanners.read_scanner(settings, angles, files)
    filled.geometry, filled.scanner_file, filled.angles = scanner.geometry, settings, None
    filled.angle_file = options.angles if isinstance(options.angles, Path) else scanner.angle_file
    if options.center is None and not scanner.knows_its_axis and options.calibrate:
        filled.center = "auto"
    if options.flux is None and options.flats is None and not options.logged:
        filled.flux = scanner.white
    return filled
