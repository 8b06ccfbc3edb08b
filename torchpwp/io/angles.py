"""Read lists of angles, as people, spreadsheets, NumPy, pandas and R save them."""

from __future__ import annotations

import csv
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpwp.io.text import read_text
from torchpwp.io.units import degrees

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # Not a spreadsheet's error, such as #REF!
_ANGLE = re.compile(r"angle|(?<![a-z])(theta|tilt|omega|phi|rot)", re.IGNORECASE)
_COUNTER = re.compile(r"index|number|(?<![a-z])(no|nr|id|step)\b", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_WORD = re.compile(r"[°º]|[A-Z]?[a-zµμ]+|[A-Z]+")  # Those of angleMrad too.
_VALUE = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)([°º]|[a-zA-Zµμ]*)")
_UNCLEAR_UNITS = ("grad", "grads", "pi", "min", "sec", "mil", "steps", "cycles", "turns", "rev")
_NO_NAME = ("", "Unnamed: 0")

Line = tuple[int, str]  # Its number, and its text.


class _Column(NamedTuple):
    """A column's header, and its cells with their line numbers."""

    name: str
    cells: list[Line]


def read_angle_list(path: Path, views: Collection[int] = ()) -> list[float]:
    """Return a file's angles in degrees, which they are in unless it says otherwise.

    It holds one column or one row of numbers after an optional header, or a table whose header
    names the column, or an NPY array. `#` starts a comment. `views` are the likely numbers of
    angles, which tell the header 0 that pandas writes from an angle.
    """
    if path.suffix.lower() == ".npy":
        return _array(path)
    text = re.sub(r"(?<=\d) +(?=([°º]|[mu]?rad|deg)(ian|ree)?s?(?!\w))", "", read_text(path))
    lines = list(enumerate(text.split("\n"), 1))
    if re.fullmatch(r"[,;\t]\n(\d+[,;\t]\s*)+", text):
        raise ValueError(f"{path} holds the numbers of its rows, and no angles")
    rows = [(n, row) for n, line in lines if (row := _COMMENT.sub("", line)).strip(' \t,;"')]
    name, cells = _named(path, lines, rows) or _beside_an_index(rows) or _alone(path, rows)
    above = [line for n, line in lines if n < cells[0][0] and not (name and name in line)]
    unit = _unit(path, name, above)
    values = []
    for n, word in cells:
        if (value := _parsed(word)) is None:
            raise ValueError(f"{path}, line {n}: {word!r} is not an angle")
        values.append(value)
    if len(found := {own for _, own in [(0, unit), *values] if own}) > 1:
        raise ValueError(f"{path} gives its angles in more than one unit")
    angles = [number * max(found, default=1) for number, _ in values]
    if max(found, default=1) > 1 and (span := np.ptp(angles)) > 721:
        raise ValueError(f"{path} says radians, but its angles then span {span:.0f} degrees")
    is_one_more = len(angles) > 3 and len(angles) - 1 in views and len(angles) not in views
    if is_one_more and not name and rows[0][1].strip() == "0":
        first, second = np.diff(angles[:3])
        return angles if np.isclose(first, second, rtol=0.1) else angles[1:]
    return angles


def _array(path: Path) -> list[float]:
    """Return the angles in an NPY file."""
    try:
        array = np.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    if array.dtype.kind not in "iuf" or array.squeeze().ndim > 1 or array.size == 0:
        raise ValueError(f"{path} must list angles, but holds {array.dtype} of shape {array.shape}")
    return array.astype(float).ravel().tolist()


def _named(path: Path, lines: Sequence[Line], rows: Sequence[Line]) -> _Column | None:
    """Return the table's column whose header names the angles, or None.

    The header is the last line that could name the angles. NumPy writes that as a comment.
    """
    for number, line in reversed(lines):
        if not (_ANGLE.search(line) or _units_in(line)) or not rows or number >= rows[-1][0]:
            continue
        mark = _delimiter(line)
        names = _cells(line.lstrip("# "), mark)
        if any(map(_parsed, names)) or (line.lstrip().startswith("#") and rows[0][0] < number):
            continue
        table = [(n, _cells(row, mark)) for n, row in rows if n > number]
        if len(table[0][1]) == len(names) + 1 and _counts([row[0] for _, row in table], names):
            names.insert(0, "")  # R gives its row names no header.
        likely = [i for i, name in enumerate(names) if not _COUNTER.search(name)]
        named = [i for i in likely if _ANGLE.search(names[i])]
        named = named or [i for i in likely if _units_in(names[i])]
        if len(table[0][1]) != len(names) or not named:
            return None
        if len(named) > 1:
            listed = ", ".join(names[i] for i in named)
            raise ValueError(f"{path} has several columns of angles: {listed}")
        if len(names) == 1 and not all(len(row) == 1 and _parsed(row[0]) for _, row in table):
            return None
        name, cells = names[named[0]], []
        for n, row in table:
            word = _with_a_point(row[named[0]], mark) if len(row) > named[0] else ""
            if not _parsed(word) or any(row[len(names) :]) or _TOTAL.fullmatch(row[0]):
                raise ValueError(f"{path}, line {n}: {' '.join(row)!r} holds no angle under {name}")
            cells.append((n, word))
        return _Column(name, cells)
    return None


def _beside_an_index(rows: Sequence[Line]) -> _Column | None:
    """Return the one column after unnamed row numbers, as pandas and R save it, or None."""
    if len(rows) < 3:
        return None
    mark = _delimiter(rows[-1][1])
    header, *table = (_cells(row.rstrip(mark), mark) for _, row in rows)
    if header[:-1] not in ([], *([name] for name in _NO_NAME)) or any(
        len(row) != 2 for row in table
    ):
        return None
    if not _counts([row[0] for row in table], header) or (mark == "," and len(header) == 1):
        return None
    numbered = zip(rows[1:], table, strict=True)
    return _Column(header[-1], [(n, _with_a_point(row[1], mark)) for (n, _), row in numbered])


def _counts(words: Sequence[str], header: Sequence[str]) -> bool:
    """Whether these are the numbers of the rows. Under no header of their own, R's begin at 1."""
    firsts = (0, 1) if header[0] in _NO_NAME else (1,)
    numbers = [word.removesuffix(":") for word in words]
    return any(numbers == list(map(str, range(n, n + len(words)))) for n in firsts)


def _alone(path: Path, rows: Sequence[Line]) -> _Column:
    """Return the file's only column or row of numbers, with any header above it."""
    name = ""
    if rows and not any(map(_parsed, _words(rows[0][1]))):
        name, rows = rows[0][1], rows[1:]
    if not rows:
        raise ValueError(f"{path} holds no angles")
    for n, row in rows if len(rows) > 1 else ():
        if len(words := _words(row)) > 1 and all(map(_parsed, words)):
            raise ValueError(
                f"{path}, line {n}: expected one angle per line, with a decimal point, "
                f"but found {len(words)} numbers; a table needs a header that names its angles"
            )
    return _Column(name, [(n, word) for n, row in rows for word in _words(row)])


def _words(row: str) -> list[str]:
    """Split a row into words. Between semicolons, tabs or quotes, a comma is a decimal point."""
    if "." not in row:
        row = re.sub(r"(?<=\d),(?=\d)", ".", row) if re.search(r"\d[;\t]+[\d+-]", row) else row
        row = re.sub(r'"([+-]?\d+),(\d+)"', r"\1.\2", row)
    return re.findall(r"[^\s,;\"]+", re.sub(r"'([^']*)'", r"\1", row))


def _unit(path: Path, name: str, above: Sequence[str]) -> float | None:
    """Return the degrees in the unit that the column's name states, or else the lines above it."""
    bracketed = [text.strip() for text in re.findall(r"[(\[]([^)\]]*)[)\]]", name)]
    unknown = [text for text in bracketed if text and not _units_in(text)]
    if not (found := _units_in(name)):
        # Not a title that only happens to hold such a word, as a maker's name may.
        for line in above:
            if re.search("angle|theta|unit", line, re.IGNORECASE) or len(_WORD.findall(line)) < 3:
                found |= _units_in(line)
        unknown += [word for word in _WORD.findall(name) if word.lower() in _UNCLEAR_UNITS]
    elif re.search(r"\d|(?<![a-z])pi(?![a-z])|π", "".join(bracketed)):  # As in (0.001 rad).
        unknown, found = bracketed, set()
    else:
        unknown = []
    if unknown:
        raise ValueError(f"{path}: the unit {unknown[0]!r} is unclear; write deg, rad, mrad or gon")
    if len(found) > 1:
        raise ValueError(f"{path} gives its angles in more than one unit")
    return max(found, default=None)


def _units_in(text: str) -> set[float]:
    """Return the degrees in each unit that is named, other than that of a stated quantity."""
    plain = re.sub(r"(?<![(\[\d.])(?<![\w])[\d.]+ ?[^\s,;]*", " ", text)
    plain = re.sub(r"(?i)\b(m|u|µ|μ|milli|micro|arc)[ -]?(?=rad|deg|min|sec)\w+", _joined, plain)
    return {factor for word in _WORD.findall(plain) if (factor := degrees(word))}


def _joined(match: re.Match[str]) -> str:
    """Return a unit such as "milli rad" as one word."""
    return re.sub("[ -]", "", match[0].lower())


def _delimiter(line: str) -> str:
    """Return the character that separates this line's cells, or "" for spaces."""
    return next((mark for mark in "\t;,|" if mark in line.strip(" ")), "")


def _cells(line: str, mark: str) -> list[str]:
    """Split a line at `mark`, or else at spaces, except before a unit in brackets."""
    if mark:
        cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    else:
        cells = re.split(r"\s+(?![\s(\[])", line.strip())
    return [re.sub(r"^'(.*)'$", r"\1", cell.strip().strip('"')) for cell in cells]


def _with_a_point(word: str, mark: str) -> str:
    """Turn a decimal comma into a point, where commas do not separate the cells."""
    return word.replace(",", ".") if mark in ("\t", ";") else word


def _parsed(word: str) -> tuple[float, float | None] | None:
    """Return a number, with the degrees in its own unit if it has one."""
    if not (match := _VALUE.fullmatch(word)) or (match[2] and not degrees(match[2])):
        return None
    return float(match[1]), degrees(match[2])
