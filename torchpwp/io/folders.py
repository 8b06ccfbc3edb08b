"""Decide which files of a folder are its frames, and in which order they come."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from pathlib import Path

# A point is decimal unless it is one of several, as in a date or a DICOM identifier.
_NUMBER = re.compile(r"((?<!\d\.)\d+\.\d+(?!\d|\.\d)|\d+)")
_PREVIEW = re.compile(r"preview|thumb", re.IGNORECASE)
_REPORT = b'{"format_version":'


def in_order(paths: Iterable[Path]) -> list[Path]:
    """Sort by the numbers in the names: z_-1 before z_0.25 before z_0.5 before z_10.

    A hyphen or a point may also just separate, as in view-1 or run1.10. The names tell that only
    together, which is why no library's key for a single name serves.
    """
    split = {path: _NUMBER.split(str(path).lower()) for path in paths}
    keys: dict[Path, list[object]] = {path: [] for path in split}
    for at in range(1, max(map(len, split.values()), default=0), 2):
        pairs = {path: parts[at - 1 : at + 1] for path, parts in split.items() if len(parts) > at}
        leads = {lead for lead, _ in pairs.values()}
        counts = _counts_after_the_point([digits for _, digits in pairs.values()])
        for path, (lead, digits) in pairs.items():
            is_negative = lead.endswith("-") and _is_a_sign(lead[:-1], leads, is_first=at == 1)
            value = [Decimal(part) for part in (digits.split(".") if counts else [digits])]
            if is_negative:
                value[0] = value[0].copy_negate()
            keys[path] += [lead[:-1] if is_negative else lead.removesuffix("+"), value]
    # A name that ends comes before one that goes on to a further number.
    return sorted(split, key=lambda path: ([*keys[path], split[path][-1]], str(path)))


def _is_a_sign(before: str, leads: set[str], *, is_first: bool) -> bool:
    """Whether the hyphen after this text is a minus. It is if other names do without it."""
    begins = before.endswith(("_", "=", "/", "\\")) or (is_first and not before)
    return begins or before in leads or f"{before}+" in leads


def _counts_after_the_point(numbers: Sequence[str]) -> bool:
    """Whether 1.9 is followed by 1.10. Decimals of unequal lengths are not padded with zeros."""
    fractions = [number.partition(".")[2] for number in numbers if "." in number]
    is_padded = any(re.fullmatch(r"[1-9]\d*0", fraction) for fraction in fractions)
    return is_padded and len(set(map(len, fractions))) > 1


def frames_among(paths: Sequence[Path]) -> list[Path]:
    """Leave out previews and our own outputs, unless there is nothing else."""
    images, extras = set[Path](), set[Path]()
    for folder in {path.parent for path in paths}:
        for report in folder.glob("*.json"):
            written = [folder / name for name in files_of(report)]
            images.update(written[-1:])
            extras.update(written[:-1])
    found = [path for path in paths if path not in extras] or list(paths)
    found = [path for path in found if path not in images] or found
    found = [path for path in found if not _PREVIEW.search(path.name)] or found
    # A PNG is a preview if it has another frame's name, or is named unlike most frames.
    others = [path for path in found if path.suffix.lower() != ".png"]
    stems = {path.with_suffix("") for path in others}
    series = {_NUMBER.sub("0", path.stem) for path in others}

    def is_preview(path: Path) -> bool:
        is_odd = 2 * len(others) > len(found) and _NUMBER.sub("0", path.stem) not in series
        return path.suffix.lower() == ".png" and (is_odd or path.with_suffix("") in stems)

    return [path for path in found if not is_preview(path)]


def files_of(report: Path) -> list[str]:
    """Return the names that a report of ours was written with, its image's last. Else none."""
    with contextlib.suppress(OSError, ValueError), report.open("rb") as file:
        if b"".join((start := file.read(40)).split()).startswith(_REPORT):
            return [
                Path(str(name)).name for name in json.loads(start + file.read()).get("files", ())
            ]
    return []
