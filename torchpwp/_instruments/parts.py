"""Finished slices, kept beside the output until it is whole, so that a run can resume."""

from __future__ import annotations

import contextlib
import hashlib
import json
from pathlib import Path
from typing import Any

from torch import Tensor

from torchpwp import __version__
from torchpwp._instruments.settings import Settings
from torchpwp._io.tensors import read_tensors, write_tensors

_KIND = "torchpwp finished slice"


class Parts:
    """A part counts only if it comes from the same settings, tiles, input files and version."""

    def __init__(self, output: Path, settings: Settings, tiling: object = None) -> None:
        self.folder = output.with_name(f".{output.name[:60]}.parts")
        stamps = [(path.stat().st_size, path.stat().st_mtime_ns) for path in settings.inputs()]
        job = json.dumps([__version__, output.name, settings.as_json(), stamps, repr(tiling)])
        self._job = hashlib.sha256(job.encode()).hexdigest()

    def save(self, name: int | str, tensors: dict[str, Tensor], facts: dict[str, Any]) -> None:
        self.folder.mkdir(exist_ok=True)
        write_tensors(self.folder / f"{name}.part", _KIND, tensors, {"job": self._job, **facts})

    def load(self, name: int | str) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, facts = read_tensors(self.folder / f"{name}.part", _KIND)
        if facts.pop("job") != self._job:
            raise ValueError(f"another run is writing to {self.folder}")
        return tensors, facts

    def has(self, name: int | str) -> bool:
        try:
            self.load(name)
        except (OSError, ValueError):
            return False
        return True

    def discard(self) -> None:
        for pattern in "*.part", ".*.partial":
            for path in self.folder.glob(pattern):
                path.unlink()
        with contextlib.suppress(OSError):
            self.folder.rmdir()


class PartsInMemory:
    def __init__(self) -> None:
        self._parts: dict[int | str, tuple[dict[str, Tensor], dict[str, Any]]] = {}

    def save(self, name: int | str, tensors: dict[str, Tensor], facts: dict[str, Any]) -> None:
        self._parts[name] = tensors, facts

    def load(self, name: int | str) -> tuple[dict[str, Tensor], dict[str, Any]]:
        return self._parts[name]

    def has(self, name: int | str) -> bool:
        return name in self._parts
