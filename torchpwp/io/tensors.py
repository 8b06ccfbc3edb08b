"""Safetensors files with a kind, a format version, a description and a checksum."""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchpwp.io.atomic import replacing

FORMAT_VERSION = 1


def write_tensors(path: Path, kind: str, tensors: dict[str, Tensor], description: Any) -> None:
    """Write the tensors and a description in JSON, atomically."""
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    metadata = {
        "kind": kind,
        "format_version": str(FORMAT_VERSION),
        "description": json.dumps(description),
        "sha256": _checksum(plain),
    }
    with replacing(path) as (partial,):
        partial.write_bytes(safetensors.torch.save(plain, metadata))


def read_tensors(path: Path, kind: str) -> tuple[dict[str, Tensor], Any]:
    """Return a file's tensors and description, or raise if it is damaged or of another kind."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist")
    try:
        with _by_a_plain_name(path) as name, safetensors.safe_open(name, "pt") as file:
            metadata = file.metadata() or {}
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a safetensors file ({error})"
        ) from None
    version = metadata.get("format_version", "")
    if metadata.get("kind") != kind or not version.isdecimal():
        raise ValueError(f"{path} is not a {kind} file")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "torchpwp reads; upgrade torchpwp"
        )
    if metadata.get("sha256") != _checksum(tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match")
    return tensors, json.loads(metadata["description"])


@contextlib.contextmanager
def _by_a_plain_name(path: Path) -> Iterator[str]:
    """Yield a name for the file in UTF-8, since safetensors takes no other."""
    if (name := str(path)) == name.encode(errors="replace").decode():
        yield name
    else:
        with path.open("rb") as file:
            yield f"/dev/fd/{file.fileno()}"


def _checksum(tensors: dict[str, Tensor]) -> str:
    """Return the SHA-256 of the tensors' names and bytes."""
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
