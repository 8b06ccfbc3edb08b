"""Import a library that comes with an extra, or say how to get it."""

from __future__ import annotations

import importlib
from typing import Any


def from_formats(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"this needs {name.split('.')[0]} ({error}); in the clone of torchpwp, run: "
            'pip install ".[formats]"'
        ) from None
