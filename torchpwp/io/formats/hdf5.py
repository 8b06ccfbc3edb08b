"""HDF5, with the Data Exchange and NXtomo layouts of synchrotron scans."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import glob
import itertools
import json
import math
import os
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchpwp._backend.messages import require
from torchpwp.io.placement import Placement
from torchpwp.io.source import (
    Index,
    Metadata,
    Result,
    Source,
    frames_of,
    in_memory,
    pick,
    transposed,
)
from torchpwp.io.units import degrees

_EXCHANGE, _DECTRIS = "exchange/data", "entry/data"


def datasets(file: h5py.File) -> dict[str, Any]:
    """Return the file's numeric datasets by name."""
    found = {}

    def visit(name: str) -> None:
        item = file.get(name)
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and item.shape is not None:
            found[name] = item

    file.visit_links(visit)
    return found


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Open a scan, a Dectris master file's frames, or one dataset."""
    file = files.enter_context(h5py.File(path, "r"))
    name = name and name.strip("/")
    entries = _tomography_entries(file)
    if name in entries or (name is None and len(entries) == 1):
        return _nxtomo(file[name or entries[0]])
    if name is None and entries:
        raise ValueError(f"it holds several scans, so name one as FILE:NAME: {', '.join(entries)}")
    if name == _EXCHANGE or (name is None and _is_linked(file, _EXCHANGE)):
        return _exchange(file)
    if name is not None and _is_linked(file, name) and isinstance(_item(file, name), h5py.Dataset):
        return _source(_item(file, name))
    numbered = file[_DECTRIS] if isinstance(file.get(_DECTRIS), h5py.Group) else ()
    if name is None and (names := sorted(n for n in numbered if re.fullmatch(r"data_\d{6}", n))):
        return _detector_files(file, names)
    found = datasets(file)
    return _source(_item(file, pick({key: dataset.shape for key, dataset in found.items()}, name)))


def linked(path: Path) -> list[Path]:
    """The files that any link, virtual dataset or external storage names, and so on from those."""
    found, seen, waiting = [], set(), [path]
    while waiting:
        found.append(current := waiting.pop())
        # A relative name starts from the folder that the file was reached in.
        if (place := current.parent.resolve() / current.name) not in seen:
            seen.add(place)
            with contextlib.suppress(OSError, RuntimeError), h5py.File(current, "r") as file:
                file.visititems_links(functools.partial(_follow, file, waiting, found))
    return found


def _follow(file: h5py.File, others: list[Path], raw: list[Path], name: str, link: Any) -> None:
    """Add the HDF5 files that one link needs to `others`, and its external storage to `raw`."""
    if isinstance(link, h5py.ExternalLink):
        others += _located(glob.escape(link.filename), file, "HDF5_EXT_PREFIX")
    elif isinstance(link, h5py.HardLink) and isinstance(item := file.get(name), h5py.Dataset):
        for stored, *_ in item.external or ():
            raw += [folder / stored for folder in _search_path(file, "HDF5_EXTFILE_PREFIX")]
        layout = item.id.get_create_plist()
        count = layout.get_virtual_count() if item.is_virtual else 0
        for source in {layout.get_virtual_filename(index) for index in range(count)}:
            pattern = glob.escape(source).replace("%b", "*").replace("%%", "%")  # A block's number.
            others += _located(pattern, file, "HDF5_VDS_PREFIX")


def _search_path(file: h5py.File, variable: str) -> list[Path]:
    """The folders in which HDF5 looks for a file that another names, in its order."""
    here = Path(file.filename)
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(here.parent)).split(os.pathsep)
    return [*map(Path, filter(None, prefixes)), here.parent, Path(), here.resolve().parent]


def _located(pattern: str, file: h5py.File, variable: str) -> list[Path]:
    """Return the HDF5 files that a link's name or pattern leads to, in HDF5's own order.

    An absolute name that leads nowhere is looked for by its last part.
    """
    names = [pattern, Path(pattern).name] if os.path.isabs(pattern) else [pattern]
    for name, folder in itertools.product(names, _search_path(file, variable)):
        matches = (folder / match for match in glob.glob(name, root_dir=folder))
        if found := list(filter(h5py.is_hdf5, matches)):
            return found
    return []


def _is_linked(group: Any, name: str) -> bool:
    """Whether the name is there, even if what it points to is not."""
    parent, _, last = name.rpartition("/")
    if parent and _is_linked(group, parent):
        group = _item(group, parent)
    elif parent:
        return False
    return isinstance(group, h5py.Group) and group.get(last, getlink=True) is not None


def _item(group: Any, name: str) -> Any:
    """Return a member of the group, or raise if it or a file that it links to is missing.

    HDF5 itself would fill in zeros for a virtual dataset's missing file.
    """
    if not _is_linked(group, name):
        raise ValueError(f"it lacks {group.name.rstrip('/')}/{name}")
    if (item := group.get(name)) is None:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink) and link.path != f"{group.name}/{name}":
            _item(group.file, link.path.strip("/"))
        raise ValueError(
            f"{name} links to {getattr(link, 'filename', link.path)}, which is missing or damaged"
        )
    if getattr(item, "is_virtual", False):
        for other, inner in {(s.file_name, s.dset_name) for s in item.virtual_sources()}:
            pattern = glob.escape(other).replace("%b", "*").replace("%%", "%")
            found = [] if other == "." else _located(pattern, item.file, "HDF5_VDS_PREFIX")
            if other != "." and not (found and ("%b" in inner or _holds(found[0], inner))):
                raise ValueError(f"{name} links to {other}, which is missing or damaged")
    return item


def _holds(path: Path, name: str) -> bool:
    """Whether the file opens, and has a member of this name."""
    try:
        with h5py.File(path, "r") as file:
            if isinstance(item := file.get(name), h5py.Dataset):
                check_filters(item)
            return item is not None
    except OSError:
        return False


def check_filters(dataset: Any) -> None:
    """Raise if the dataset needs a compression filter that even hdf5plugin lacks."""
    layout = dataset.id.get_create_plist()
    for code, *_, name in map(layout.get_filter, range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            require("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            raise ValueError(
                f"it needs the unknown HDF5 filter {code} {name.decode('ascii', 'ignore')}"
            )


def _detector_files(file: h5py.File, names: list[str]) -> Source:
    """Join the frames in the numbered files that a Dectris master file links to."""
    parts = [_source(_item(file, f"{_DECTRIS}/{name}")) for name in names]
    if len({part.shape[1:] for part in parts}) > 1:
        raise ValueError(f"the frames under {_DECTRIS} differ in shape")
    ends = np.cumsum([part.shape[0] for part in parts])

    def frame(number: int, inner: Index) -> np.ndarray:
        part = int(np.searchsorted(ends, number, "right"))
        return parts[part].read((int(number - ends[part] + parts[part].shape[0]), *inner))

    def read(index: Index) -> np.ndarray:
        if isinstance(chosen := range(ends[-1])[index[0]], int):
            return frame(chosen, index[1:])
        return np.stack([frame(number, index[1:]) for number in chosen])

    return dataclasses.replace(parts[0], shape=(int(ends[-1]), *parts[0].shape[1:]), read=read)


def _exchange(file: h5py.File) -> Source:
    """Open a Data Exchange scan, with its flats and darks in the data's order of axes."""
    data = _item(file, _EXCHANGE)
    source, axes, companions = _source(data), _exchange_axes(data, "VYX"), {}
    for role, key in ("flats", f"{_EXCHANGE}_white"), ("darks", f"{_EXCHANGE}_dark"):
        if _is_linked(file, key):
            companions[role] = _source(frames := _item(file, key))
            if axes and (order := _exchange_axes(frames, axes)):
                companions[role] = transposed(companions[role], tuple(map(order.index, axes)))
    if _is_linked(file, "exchange/theta"):
        companions["angles"] = in_memory(_radians(_item(file, "exchange/theta")))
    return dataclasses.replace(source, companions=companions, axes=axes)


def _exchange_axes(dataset: Any, default: str) -> str:
    """Return the letters of a dataset's axes, from its attribute `axes`."""
    names = _text(dataset.attrs.get("axes", "")).lower().split(":")
    axes = "".join({"y": "Y", "x": "X"}.get(name.strip(), "V") for name in names)
    return "" if dataset.ndim != 3 else axes if sorted(axes) == list("VXY") else default


def _tomography_entries(file: h5py.File) -> list[str]:
    """Return the names of the file's NXtomo entries and subentries."""

    def groups(parent: Any) -> list[Any]:
        return [item for key in parent if isinstance(item := parent.get(key), h5py.Group)]

    def is_scan(group: Any) -> bool:
        named = group.get("definition")
        definition = (
            named[()] if isinstance(named, h5py.Dataset) else group.attrs.get("definition", "")
        )
        return _text(definition) == "NXtomo" and _is_linked(group, "instrument")

    found = []
    for key in file:
        if isinstance(entry := file.get(key), h5py.Group):
            inner = [
                f"{key}/{child.name.rsplit('/')[-1]}" for child in groups(entry) if is_scan(child)
            ]
            found += inner
            if not inner and is_scan(entry):
                found.append(key)
    return found


def _nxtomo(entry: Any) -> Source:
    """Open the views of an NXtomo entry, with its flats, darks and angles.

    `image_key` marks each frame: 0 a view, 1 a flat, 2 a dark, and anything else unused.
    """
    frames = _source(_item(entry, "instrument/detector/data"))
    # Where it is given, this one also tells the frames for alignment from the views.
    key = "instrument/detector/image_key"
    if _is_linked(entry, key + "_control"):
        key += "_control"
    keys, angles = np.ravel(_item(entry, key)[()]), _item(entry, "sample/rotation_angle")
    if len(frames.shape) != 3 or len(keys) != frames.shape[0]:
        raise ValueError(f"it has {len(keys)} image keys for frames of shape {frames.shape}")
    if len(views := np.flatnonzero(keys == 0)) == 0:
        raise ValueError("its image keys mark no frame as a view")
    companions = {"angles": in_memory(_radians(angles, views if angles.size == len(keys) else ...))}
    for role, value in ("flats", 1), ("darks", 2):
        if (keys == value).any():
            companions[role] = frames_of(frames, np.flatnonzero(keys == value))
    return dataclasses.replace(frames_of(frames, views), companions=companions, axes="VYX")


def _text(value: Any) -> str:
    """Return an attribute as a string, however it was stored."""
    value = np.ravel(value)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _radians(theta: Any, views: Any = ...) -> np.ndarray:
    """Return the views' angles in radians.

    The standard says degrees, but files without a unit come in both.
    """
    angles, unit = np.ravel(theta[()])[views].astype(float), _text(theta.attrs.get("units", ""))
    unit = unit.strip() or ("rad" if np.ptp(angles) <= 2 * math.pi + 1e-3 else "deg")
    if (factor := degrees(unit)) is None:
        raise ValueError(f"its angles, {theta.name}, have the unknown unit {unit!r}")
    return angles * math.radians(factor)


def _source(dataset: Any) -> Source:
    """Return a dataset as a `Source`, with the metadata in its attributes."""
    key = "element_size_um" if "element_size_um" in dataset.attrs else "pixel_size"
    check_filters(dataset)
    axes = _text(dataset.attrs.get("axis_letters", ""))
    axes = axes if len(axes) == dataset.ndim else ""
    spacing = dict(zip("XYZ", map(float, np.ravel(dataset.attrs.get(key, ()))[::-1]), strict=False))
    unit = "um" if key == "element_size_um" else _text(dataset.attrs.get("pixel_unit", ""))
    metadata = Metadata(spacing, unit, _text(dataset.attrs.get("fits_header", "")))
    names = tuple(map(_text, np.ravel(dataset.attrs.get("channel_names", ()))))
    metadata = dataclasses.replace(metadata, channels=names)
    if axes and "placement" in dataset.attrs:
        placement = Placement(**json.loads(_text(dataset.attrs["placement"])))
        metadata = dataclasses.replace(metadata, placement=placement)
    return Source(dataset.shape, dataset.dtype, lambda i: np.asarray(dataset[i]), axes, metadata)


def write(path: Path, result: Result) -> None:
    """Write the dataset `image`, with the metadata as its attributes."""
    metadata = result.metadata
    # Through Python's file object, a full disk is a plain OSError.
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        dataset = file.create_dataset("image", result.shape, "float32")
        dataset.attrs["axis_letters"] = result.axes
        if sizes := [metadata.spacing[axis] for axis in "ZYX" if axis in metadata.spacing]:
            dataset.attrs.update(pixel_size=sizes, pixel_unit=metadata.unit)
            if metadata.unit in ("um", "µm", "micron"):
                dataset.attrs["element_size_um"] = sizes
        if names := result.channel_names():
            dataset.attrs["channel_names"] = names
        if metadata.fits_header:
            dataset.attrs["fits_header"] = metadata.fits_header
        if metadata.placement != Placement():
            dataset.attrs["placement"] = json.dumps(dataclasses.asdict(metadata.placement))
        for number, block in enumerate(result.blocks):
            dataset[np.unravel_index(number, result.shape[: -block.ndim])] = block
