"""Read text as people save it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # Not a spreadsheet's error, such as #REF!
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
    """One column or one row of numbers, after an optional header line. `#` starts a comment."""
    lines = enumerate((_COMMENT.sub("", line) for line in read_text(path).split("\n")), 1)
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
                f"but found {len(words)} numbers"
            )
    return [float(word) for _, words in rows for word in words]


def _is_number(word: str) -> bool:
    return re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", word) is not None
