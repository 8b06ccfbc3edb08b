"""Write files so that a reader finds either the whole new file or the old one."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(*paths: Path) -> Iterator[list[Path]]:
    """Yield a temporary path for each of `paths`, and move them into place if all were written."""
    partial = [path.with_name(f".{secrets.token_hex(6)}.partial") for path in paths]
    try:
        yield partial
        for temporary in filter(Path.is_file, partial):
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        for temporary, path in zip(list(partial), paths, strict=True):
            if temporary.is_dir() and os.path.lexists(path):  # A folder cannot be renamed over.
                partial.append(path.rename(temporary.with_suffix(".old")))
            temporary.replace(path)
    finally:
        for temporary in partial:
            if temporary.is_dir() and not temporary.is_symlink():
                shutil.rmtree(temporary)
            else:
                temporary.unlink(missing_ok=True)
