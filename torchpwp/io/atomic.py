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
    """Yield a temporary path for each of `paths`, and move them into place if all were written.

    Each keeps the permissions of the file that it replaces. A new one takes those of the last.
    """
    partial = [path.with_name(f".{secrets.token_hex(6)}.partial") for path in paths]
    olds = [next(filter(Path.exists, (path, paths[-1])), None) for path in paths]
    try:
        for temporary, old in zip(partial, olds, strict=True):
            if old is not None:
                temporary.touch(0o600)  # A writer of folders deletes it.
        yield partial
        for temporary in filter(Path.is_file, partial):
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        for temporary, old in zip(partial, olds, strict=True):
            if old is not None:
                _copy_permissions(old, temporary)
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


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy the mode and the group. If the group cannot be set, it gets no rights."""
    status = old.stat()
    mode = status.st_mode & 0o777
    if new.stat().st_gid != status.st_gid:
        try:
            os.chown(new, -1, status.st_gid)
        except OSError:
            mode &= ~0o070
    if new.is_dir() != old.is_dir():  # A folder is entered by those who may read it.
        mode = mode | (mode & 0o444) >> 2 if new.is_dir() else mode & 0o666
    with contextlib.suppress(OSError):  # Some file systems have no permissions.
        new.chmod(mode)
