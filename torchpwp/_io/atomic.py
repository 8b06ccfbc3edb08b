"""Write files so that a reader finds either the whole new file or the old one."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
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


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path], *, force: bool) -> None:
    """Fail now, and not after the computation."""
    for output in outputs:
        if not output.parent.is_dir():
            raise FileNotFoundError(f"the output folder {output.parent} does not exist")
        is_store = output.suffix.lower() == ".zarr" and any(
            (output / name).exists() for name in (".zgroup", "zarr.json")
        )
        if output.is_dir() and not is_store:
            raise IsADirectoryError(f"the output {output} is a folder")
        if output.exists() and any(output.samefile(source) for source in inputs):
            raise FileExistsError(
                f"the output {output} would overwrite an input; choose another -o"
            )
    for output in outputs:
        if os.path.lexists(output) and not force:
            raise FileExistsError(f"{output} already exists; pass --force to overwrite it")
    for folder in {output.parent for output in outputs}:
        probe = folder / f".{secrets.token_hex(6)}.partial"
        try:
            probe.touch()
        except OSError as error:
            raise PermissionError(f"cannot write in {folder}: {error.strerror}") from None
        probe.unlink()
