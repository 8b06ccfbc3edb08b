"""FITS, plain, gzipped or tile-compressed, and event lists."""

from __future__ import annotations

import contextlib
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from torchpwp._backend.diagnostic import finding
from torchpwp.io.placement import Placement
from torchpwp.io.source import Index, Metadata, Result, Source, check_length, pick
from torchpwp.io.units import microns, ratio, seconds

# These describe the stored numbers, and would be wrong for the result.
_STALE = "BSCALE BZERO BLANK BUNIT CHECKSUM DATASUM DATAMIN DATAMAX EXTNAME EXTVER INHERIT"
_OF_THE_SKY = "RADESYS RADECSYS EQUINOX OBJECT TELESCOP INSTRUME DATE-OBS EXPOSURE"
_MOST_BINS = 2048  # Along a side, by default: a round size that is still quick to solve.
_MOST_PACKED = 1032  # Deflate's greatest ratio.
_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Open one image of a FITS file, or bin its event list."""
    units = files.enter_context(fits.open(path, memmap=False))
    images = {str(i): unit for i, unit in enumerate(units) if unit.is_image and unit.shape}
    lists = [unit for unit in units if isinstance(unit, fits.BinTableHDU) and _position(unit)]
    pictures = any(min(unit.shape[-2:]) > 1 for unit in images.values())
    if lists and (
        not pictures if name is None else name.upper().startswith(("BIN=", lists[0].name))
    ):
        return _binned(lists[0], name or "")
    names = [unit.name for unit in images.values()]
    labelled = {u.name if u.name and names.count(u.name) == 1 else i: u for i, u in images.items()}
    unit = images.get(name or "")
    if unit is None:
        unit = labelled[pick({key: u.shape for key, u in labelled.items()}, name and name.upper())]
    stored, dtype = np.dtype(_TYPES[unit.header["BITPIX"]]), _true_type(unit.header)
    if type(unit) is not fits.CompImageHDU:
        packing = _MOST_PACKED if path.suffix.lower() == ".gz" else 1
        check_length(packing * path.stat().st_size - unit.fileinfo()["datLoc"], unit.shape, stored)
    blank, zero = unit.header.get("BLANK"), unit.header.get("BZERO", 0)
    header = unit.header.copy(strip=True)
    if unit is not units[0] and not units[0].shape:
        header.extend(units[0].header, strip=True, unique=True)
    for key in _STALE.split():
        header.remove(key, ignore_missing=True, remove_all=True)

    def read_part(index: Index) -> np.ndarray:
        # An integer on the last axis would make astropy read pixel by pixel.
        values = np.asarray(unit.section[(*index[:-2], ...)][(..., *index[-2:])])
        if blank is not None and values.dtype.kind != "f":  # astropy leaves it in unsigned ones.
            return np.where(values == blank + zero, np.nan, values).astype(dtype)
        return values

    axes = {(3, 3): "TYX", (4, 4): "TZYX"}.get((len(unit.shape), _time_axis(header)), "")
    return Source(unit.shape, dtype, read_part, axes, _metadata(header))


def _true_type(header: Any) -> np.dtype:
    """Return the type of the values once BSCALE, BZERO and BLANK are applied.

    A BZERO of half the range turns signed integers into unsigned, and bytes the other way.
    """
    stored = np.dtype(_TYPES[header["BITPIX"]])
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    if stored.kind == "f" or (scale, zero, "BLANK" in header) == (1, 0, False):
        return stored
    flipped = np.dtype(f"{'u' if stored.kind == 'i' else 'i'}{stored.itemsize}")
    if (
        scale == 1
        and zero == np.iinfo(flipped).min - np.iinfo(stored).min
        and "BLANK" not in header
    ):
        return flipped
    return np.dtype("f4" if stored.itemsize <= 2 else "f8")


def _position(table: Any) -> list[Any]:
    """An event list's columns of sky pixels, if it is one."""
    columns = {column.name.upper(): column for column in table.columns}
    return [columns["X"], columns["Y"]] if {"X", "Y"} <= set(columns) else []


def _binned(table: Any, name: str) -> Source:
    """Bin an event list over the part of the sky that holds events. `name` may end in bin=N."""
    columns = _position(table)
    places = np.stack([table.data[column.name] for column in columns]).astype(float)
    known = np.isfinite(places).all(0)
    for values, column in zip(places, columns, strict=True):
        key = table.columns.names.index(column.name) + 1
        low, high = (
            table.header.get(f"TL{end}{key}", sign * np.inf)
            for end, sign in (("MIN", -1), ("MAX", 1))
        )
        known &= (values >= low - 0.5) & (values <= high + 0.5) & (values != column.null)
    if not known.any():
        raise ValueError("its event list holds no event with a position")
    places = places[:, known]
    corner = np.floor(places.min(1) + 0.5) - 0.5
    side = int(
        name.lower().partition("bin=")[2]
        or np.ceil((places.max(1) - corner).max() / _MOST_BINS)
        or 1
    )
    if side < 1:
        raise ValueError("bin= must be at least 1")
    x, y = ((places - corner[:, None]) // side).astype(int)
    image = np.zeros((y.max() + 1, x.max() + 1), np.int32)
    np.add.at(image, (y, x), 1)
    header = fits.Header(
        {key: table.header[key] for key in _OF_THE_SKY.split() if key in table.header}
    )
    for axis, (column, start) in enumerate(zip(columns, corner, strict=True), 1):
        if column.coord_type:
            header[f"CTYPE{axis}"] = column.coord_type
            header[f"CUNIT{axis}"] = column.coord_unit or "deg"
            header[f"CRVAL{axis}"] = column.coord_ref_value
            header[f"CDELT{axis}"] = (column.coord_inc or 1) * side
            header[f"CRPIX{axis}"] = (column.coord_ref_point - start) / side + 0.5
    numbers = [table.columns.names.index(column.name) + 1 for column in columns]
    if turn := table.header.get(f"TCROT{numbers[1]}", table.header.get(f"TCROT{numbers[0]}")):
        header["CROTA2"] = turn
    for (i, n), (j, k) in itertools.product(enumerate(numbers, 1), repeat=2):
        for old, new, factor in (
            ("TP", "PC", 1),
            ("TPC", "PC", 1),
            ("TC", "CD", side),
            ("TCD", "CD", side),
        ):
            if f"{old}{n}_{k}" in table.header:
                header[f"{new}{i}_{j}"] = factor * table.header[f"{old}{n}_{k}"]
    note = finding("events-binned", events=len(x), side=side)
    return Source(
        image.shape, image.dtype, image.__getitem__, metadata=_metadata(header), notes=(note,)
    )


def _metadata(header: Any) -> Metadata:
    """Read the pixel size, the unit and the placement from a header.

    A pixel's side is the length of its column in the matrix from pixels to the world.
    """
    on_sky = str(header.get("CTYPE1", "")).startswith(("RA--", "GLON", "ELON", "DEC-"))
    units = [str(header.get(f"CUNIT{n}") or ("deg" if on_sky and n < 3 else "")) for n in (1, 2, 3)]
    pairs = list(itertools.product((1, 2, 3), repeat=2))
    has = {kind: any(f"{kind}{i}_{j}" in header for i, j in pairs) for kind in ("PC", "CD")}
    matrix = np.zeros((3, 3))
    for i, j in pairs:
        if has["CD"] and not has["PC"]:
            step = header.get(f"CD{i}_{j}", header.get(f"CDELT{i}", 0) if i == j == 3 else 0)
            terms = [step]
        else:
            step = header.get(f"CDELT{i}", has["PC"] and f"PC{i}_{j}" in header)
            terms = [step, header.get(f"PC{i}_{j}", header.get(f"PC{i:03}{j:03}", i == j))]
        alike = units[i - 1] == units[0] or (i == 2 and not units[1])
        factor = 1 if alike else ratio(units[i - 1], units[0])
        if factor and all(isinstance(term, int | float) for term in terms):
            matrix[i - 1, j - 1] = factor * np.prod(terms)
    sizes = zip("XYZ", np.linalg.norm(matrix, axis=0).tolist(), strict=True)
    spacing = {axis: size for axis, size in sizes if size}
    placement = _placement(header, matrix, units)
    return Metadata(spacing, units[0], header.tostring(padding=False), placement=placement)


def _time_axis(header: Any) -> int:
    """Return the number of the axis that is time, or 0."""
    return next((n for n in (3, 4, 5) if header.get(f"CTYPE{n}") in ("TIME", "UTC")), 0)


def _placement(header: Any, matrix: np.ndarray, units: list[str]) -> Placement:
    """Return what other formats can hold of the coordinates: plain lengths, and time."""

    def value(key: str) -> float:
        return found if isinstance(found := header.get(key), int | float) else 0.0

    placement = Placement()
    is_linear = all(header.get(f"CTYPE{n}", "") in ("", "LINEAR", "X", "Y") for n in (1, 2))
    if is_linear and microns(units[0]) and "CRVAL1" in header and not value("CROTA2"):
        references = [value(f"CRVAL{n}") * (ratio(units[n - 1], units[0]) or 0) for n in (1, 2, 3)]
        affine = np.eye(4)
        affine[:3, 3] = references + matrix @ [1 - value(f"CRPIX{n}") for n in (1, 2, 3)]
        affine[:3, :3] = matrix + np.diag(~matrix.any(0))
        placement = Placement(affine.tolist())
    if n := _time_axis(header):
        interval = value(f"CD{n}_{n}") or value(f"CDELT{n}") * (value(f"PC{n}_{n}") or 1)
        start = value(f"CRVAL{n}") + interval * (1 - value(f"CRPIX{n}"))
        placement = placement.timed(interval, start, seconds(str(header.get(f"CUNIT{n}") or "s")))
    return placement


def _coordinates(axes: str, metadata: Metadata) -> dict[str, Any]:
    """Return the keywords for an image that came with no FITS header."""
    placement, keywords = metadata.placement, dict[str, Any]()
    origin, steps = placement.upright()
    for n, axis in enumerate(reversed(axes), 1):
        if axis in metadata.spacing:
            keywords[f"CDELT{n}"] = steps.get(axis, metadata.spacing[axis])
            keywords[f"CUNIT{n}"] = metadata.unit.replace("micron", "um")
            if origin:
                keywords |= {f"CRPIX{n}": 1.0, f"CRVAL{n}": origin[axis]}
        elif axis == "T" and placement.interval:
            keywords |= {f"CTYPE{n}": "TIME", f"CUNIT{n}": "s", f"CDELT{n}": placement.interval}
            keywords |= {f"CRPIX{n}": 1.0, f"CRVAL{n}": placement.start}
    return keywords


def write(path: Path, result: Result) -> None:
    """Write a FITS file, with the input's header if it had one."""
    header = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": len(result.shape)})
    for number, size in enumerate(reversed(result.shape), 1):
        header[f"NAXIS{number}"] = size
    if result.metadata.fits_header:
        header.extend(fits.Header.fromstring(result.metadata.fits_header), strip=True)
    else:
        header.update(_coordinates(result.axes, result.metadata))
    with path.open("wb") as file:
        file.write(header.tostring().encode("ascii"))
        for block in result.blocks:
            file.write(block.astype(">f4").tobytes())
        file.write(bytes(-file.tell() % 2880))
