"""Error messages that say what to do: the nearest valid name, or the missing package."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Collection
from typing import Any


def nearest(word: str, choices: Collection[str]) -> str:
    """A "did you mean" clause, or nothing when no choice is close."""
    matches = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f" (did you mean {matches[0]!r}?)" if matches else ""


def from_formats(name: str) -> Any:
    """Import a library of the `formats` extra, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"this needs {name.split('.')[0]} ({error}); in the clone of torchpwp, run: "
            'pip install ".[formats]"'
        ) from None
