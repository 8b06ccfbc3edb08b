"""An array that a user gives, by a file's name or from Python. This loads no NumPy or PyTorch."""

from __future__ import annotations

import contextlib
import dataclasses
import glob
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchpwp._backend.aliases import FileName

if TYPE_CHECKING:
    from torchpwp.io.source import Source


@dataclasses.dataclass(frozen=True)
class ArrayFile:
    """FILE, or FILE:NAME for one array of several. A folder or a pattern is a stack of files."""

    path: Path
    name: str | None = None
    array: Any = dataclasses.field(default=None, compare=False)  # From Python, in place of a file.

    @staticmethod
    def named(text: str) -> ArrayFile:
        """Split FILE:NAME at the colon that leaves a file or a pattern that exists."""
        for cut in [len(text), *(colon.start() for colon in re.finditer(":", text))]:
            if Path(text[:cut]).exists() or (glob.has_magic(text[:cut]) and glob.glob(text[:cut])):
                return ArrayFile(Path(text[:cut]), text[cut + 1 :] or None)
        raise ValueError(
            f"no file matches {text}" if glob.has_magic(text) else f"the file {text} does not exist"
        )

    @staticmethod
    def of(value: Any, name: str) -> ArrayFile:
        """Take a file's name or an array from Python. `name` is the option's, for errors."""
        if isinstance(value, ArrayFile):
            return value
        if isinstance(value, FileName):
            return ArrayFile.named(os.fspath(value))
        import numpy as np

        from torchpwp._backend import checks, modes

        value = checks.unmasked(value)
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
            tensor = checks.as_tensor(value, name)
            real = tensor.is_floating_point()
            value = modes.to_numpy(checks.as_float(tensor, name) if real else tensor)
        if value.size == 0:
            raise ValueError(f"{name} is empty: its shape is {value.shape}")
        return ArrayFile(Path(f"<{name}>"), None, value)

    def open(self, files: contextlib.ExitStack) -> Source:
        """Open the array, until `files` is closed."""
        from torchpwp.io.arrays import open_array
        from torchpwp.io.source import in_memory

        return (
            open_array(self.path, self.name, files) if self.array is None else in_memory(self.array)
        )

    def __str__(self) -> str:
        return str(self.path) if self.name is None else f"{self.path}:{self.name}"


def number_or_map(value: Any, name: str) -> float | ArrayFile:
    """Return one number for all pixels, or an array."""
    import numpy as np

    from torchpwp._backend.checks import check_number

    if isinstance(value, FileName | ArrayFile) or np.ndim(value):
        return ArrayFile.of(value, name)
    return check_number(value, name, sign="any")
