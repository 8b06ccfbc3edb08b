"""Read text as people save it."""

from __future__ import annotations

import codecs
import csv
import math
import re
from pathlib import Path

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # Not a spreadsheet's error, such as #REF!
_ANGLE = re.compile(r"angle|(?<![a-z])(theta|tilt|omega|phi|rot|deg|rad\b|radian)|°", re.IGNORECASE)
_COUNTER = re.compile(r"index|number|(?<![a-z])(no|nr|id|step)\b", re.IGNORECASE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and make every line end in a plain newline."""
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").replace("\xa0", " ").replace("\u2212", "-").rstrip("\x1a")
    return re.sub("\r+\n|\r", "\n", text)


def read_angle_list(path: Path) -> list[float]:
    """In degrees: one column or one row of numbers, after an optional header line, or the column
    of a table that its header names. `#` starts a comment.
    """
    text = read_text(path).split("\n")
    if (column := _named_column(path, text)) is not None:
        return column
    lines = enumerate((_COMMENT.sub("", line) for line in text), 1)
    rows = [(n, words) for n, line in lines if (words := re.findall(r"[^\s,;\"']+", line))]
    if rows and not any(map(_is_number, rows[0][1])):
        rows = rows[1:]
    if not rows:
        raise ValueError(f"{path} holds no angles")
    for number, words in rows:
        if bad := [word for word in words if not _is_number(word)]:
            raise ValueError(f"{path}, line {number}: {bad[0]!r} is not an angle")
        if len(rows) > 1 and len(words) > 1:
            raise ValueError(
                f"{path}, line {number}: expected one angle per line, with a decimal point, "
                f"but found {len(words)} numbers; a table needs a header that names its angles"
            )
    return [float(word) for _, words in rows for word in words]


def _named_column(path: Path, lines: list[str]) -> list[float] | None:
    """The header is the last line that could name it. NumPy writes that as a comment."""
    rows = [(n, line) for n, line in enumerate(lines, 1) if _COMMENT.sub("", line).strip(" \t,;")]
    for number, line in reversed(list(enumerate(lines, 1))):
        below = (
            [(n, _COMMENT.sub("", row)) for n, row in rows if n > number]
            if _ANGLE.search(line)
            else []
        )
        if not below or (line.lstrip().startswith("#") and rows[0][0] < number):
            continue
        mark = next((mark for mark in "\t;," if mark in line.strip()), "")
        names, *table = (
            _cells(row, mark) for row in (line.lstrip("# "), *(row for _, row in below))
        )
        named = [i for i, name in enumerate(names) if _ANGLE.search(name)]
        named = [i for i in named if not _COUNTER.search(names[i])]
        if len(table[0]) != len(names) or not named or any(map(_is_number, names)):
            return None
        if len(named) > 1:
            raise ValueError(
                f"{path} has several columns of angles: {', '.join(names[i] for i in named)}"
            )
        words = [row[named[0]] if len(row) > named[0] else "" for row in table]
        words = [word.replace(",", ".") if mark in ("\t", ";") else word for word in words]
        if len(names) == 1 and not all(len(row) == 1 and _is_number(row[0]) for row in table):
            return None
        for (n, _), row, word in zip(below, table, words, strict=True):
            if not _is_number(word) or any(row[len(names) :]):
                raise ValueError(
                    f"{path}, line {n}: {' '.join(row)!r} holds no angle under {names[named[0]]}"
                )
        radians = re.search(r"(?<![a-z])rad", names[named[0]].lower())
        return [math.degrees(float(word)) if radians else float(word) for word in words]
    return None


def _cells(line: str, mark: str) -> list[str]:
    """With no `mark`, spaces part them, except before a unit in brackets."""
    cells = (
        next(csv.reader([line], delimiter=mark))
        if mark
        else re.split(r"\s+(?![\s(\[])", line.strip())
    )
    return [cell.strip(" \"'") for cell in cells]


def _is_number(word: str) -> bool:
    return re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", word) is not None
