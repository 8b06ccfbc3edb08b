"""Name a job's outputs, and see that they overwrite nothing. This loads no PyTorch."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import secrets
from collections.abc import Iterator, Sequence
from pathlib import Path

from torchpwp.io.folders import files_of

_LONGEST_NAME = 60  # Characters, which may take four of a name's 255 bytes each.


def output_paths(output: Path, errors: bool = False) -> list[Path]:
    """Return the files of a job. The image comes last: once it is there, so are the others."""
    stem, suffix = re.fullmatch(r"(.+?)((?:\.ome|\.nii)?\.[^.]*|)", output.name).groups()  # type: ignore[union-attr]
    beside = [output.with_name(f"{stem}-errors{suffix}")] if errors else []
    bare = output.with_suffix("") if output.suffix.lower() == ".gz" else output
    return [bare.with_suffix(".json"), bare.with_suffix(".png"), *beside, output]


def hidden_beside(output: Path, suffix: str) -> Path:
    """Return a hidden path beside the output, which belongs to no other output."""
    name = output.name
    if len(name) > _LONGEST_NAME:
        name = f"{name[:50]}-{hashlib.sha256(os.fsencode(name)).hexdigest()[:16]}"
    return output.with_name(f".{name}{suffix}")


@contextlib.contextmanager
def reserved(output: Path) -> Iterator[None]:
    """Lock the output, so that a second run to it is refused.

    The system ends the lock if this run is killed.
    """
    import filelock  # It would slow down `--help`.

    lock = filelock.FileLock(file := hidden_beside(output, ".lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise FileExistsError(
            f"another run is writing {output}; wait for it, or choose another -o"
        ) from None
    except (NotImplementedError, OSError):  # Some shared file systems have no locks.
        pass
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            file.unlink()
        lock.release()


def check_job_outputs(
    output: Path, inputs: Sequence[Path], *, errors: bool, force: bool
) -> Path | None:
    """Check all files of a job. Return an earlier run's error map, if that must be removed."""
    check_outputs(output_paths(output, errors), inputs, force=force)
    report, _, error_map, _ = output_paths(output, errors=True)
    if errors or not os.path.lexists(error_map):
        return None
    if error_map.name in files_of(report):
        check_outputs([error_map], inputs, force=force)
        return error_map
    if os.path.lexists(output):
        raise FileExistsError(
            f"{error_map} would pass for the errors of the new {output.name}; move it away"
        )
    return None


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path], *, force: bool) -> None:
    """Refuse outputs that cannot be written, or would replace `inputs` from `paths_read`."""
    needed = set(map(_identity, _leading_to(inputs))) - {None}
    stores = {_identity(path): path for path in inputs if path.is_dir()}
    for output in outputs:
        if not output.parent.is_dir():
            raise FileNotFoundError(f"the output folder {output.parent} does not exist")
        is_store = output.suffix.lower() == ".zarr" and any(
            (output / name).exists() for name in (".zgroup", "zarr.json")
        )
        if output.is_dir() and not is_store:
            raise IsADirectoryError(f"the output {output} is a folder")
        if _identity(output) in needed:
            raise FileExistsError(
                f"the output {output} would overwrite an input; choose another -o"
            )
        for parent in (output.parent.resolve() / output.name).parents:
            if store := stores.get(_identity(parent)):
                raise FileExistsError(
                    f"the output {output} lies inside the input {store}; choose another -o"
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


def _identity(path: Path) -> tuple[int, int] | None:
    """Return what is the same for every name of a file, or None if there is no such file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _leading_to(paths: Sequence[Path]) -> set[Path]:
    """Return the paths, and every folder and symbolic link on the way to them."""
    found, waiting = set(), [path.absolute() for path in paths]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting.append(path.parent)
            if path.is_symlink():
                waiting.append(path.parent.resolve() / path.readlink())
    return found
