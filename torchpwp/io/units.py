"""Units of lengths, angles and times, as files spell them."""

from __future__ import annotations

import math

_PREFIXES = dict(
    zip("yzafpnumcdhkMGTPEZY", [*range(-24, -2, 3), -2, -1, 2, *range(3, 25, 3)], strict=True)
)
_MICRONS = {f"{prefix}m": 10.0 ** (power + 6) for prefix, power in _PREFIXES.items()}
_MICRONS |= {"m": 1e6, "dam": 1e7, "Å": 1e-4, "A": 1e-4, "angstrom": 1e-4}
_MICRONS |= {
    "micron": 1.0,
    "micrometer": 1.0,
    "nanometer": 1e-3,
    "millimeter": 1e3,
    "centimeter": 1e4,
    "meter": 1e6,
}
_MICRONS |= {"thou": 25.4, "li": 25400 / 12, "in": 25400.0, "ft": 304800.0, "yd": 914400.0}
_MICRONS |= {
    "mi": 1609344e3,
    "pt": 25400 / 72,
    "ua": 1.495978707e17,
    "ly": 9.4607304725808e21,
    "pc": 3.0856775814914e22,
}
_DEGREES = {
    "deg": 1.0,
    "degree": 1.0,
    "°": 1.0,
    "º": 1.0,
    "gon": 0.9,
    "gradian": 0.9,
    "mdeg": 1e-3,
    "millidegree": 1e-3,
    "arcmin": 1 / 60,
    "arcminute": 1 / 60,
    "arcsecond": 1 / 3600,
    "arcsec": 1 / 3600,
    "mas": 1 / 3.6e6,
}
_DEGREES |= {
    f"{prefix}{name}": math.degrees(factor)
    for prefix, factor in {"": 1, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6}.items()
    for name in ("rad", "radian")
}
_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "min": 60.0, "minute": 60.0}
_SECONDS |= {"h": 3600.0, "hr": 3600.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0}
_SECONDS |= {"ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "ns": 1e-9, "nanosecond": 1e-9}
_SECONDS |= {"us": 1e-6, "usec": 1e-6, "microsecond": 1e-6, "ps": 1e-12, "picosecond": 1e-12}


def _spelled(unit: str) -> str:
    """Return the unit as the tables here spell it."""
    unit = unit.strip().replace("µ", "u").replace("μ", "u").replace("\u212b", "Å")
    return unit.lower().removesuffix("s").replace("metre", "meter") if len(unit) > 4 else unit


def in_ascii(unit: str) -> str:
    """Spell the unit in ASCII, which every format can hold."""
    plain = unit.replace("µ", "u").replace("μ", "u").replace("°", "deg")
    plain = plain.replace("Å", "angstrom").replace("\u212b", "angstrom")
    return "".join(letter for letter in plain if letter.isascii() and letter.isprintable())


def microns(unit: str) -> float | None:
    """Return the micrometres in one `unit`, or None if that is no length, such as "pixel"."""
    return _MICRONS.get(_spelled(unit))


def degrees(unit: str) -> float | None:
    """Return the degrees in one `unit`, or None if that is no angle."""
    plain = _spelled(unit).lower()
    return _DEGREES.get(plain) or _DEGREES.get(plain.removesuffix("s"))


def seconds(unit: str) -> float | None:
    """Return the seconds in one `unit`, or None if that is no time."""
    return _SECONDS.get(_spelled(unit))


def ratio(unit: str, other: str) -> float | None:
    """How many of `other` make one `unit`, if they can be compared."""
    for table in _MICRONS, _DEGREES:
        if _spelled(unit) in table and _spelled(other) in table:
            return table[_spelled(unit)] / table[_spelled(other)]
    # Inches are a printer's, not a lens's.
    return 1.0 if unit == other and unit != "inch" else None


def in_microns(sizes: dict[str, tuple[float | str | None, str]]) -> dict[str, float]:
    """Convert each axis' (size, unit) to µm, and leave out those that are no known length."""
    return {
        axis: abs(float(size)) * factor
        for axis, (size, unit) in sizes.items()
        if size and float(size) and (factor := microns(unit))
    }
