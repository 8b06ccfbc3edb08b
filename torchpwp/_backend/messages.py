"""Messages that say what to do: the nearest valid name, the missing package, and warnings."""

from __future__ import annotations

import contextlib
import contextvars
import difflib
import importlib
import warnings
from collections.abc import Collection, Iterator
from typing import Any

_INSTALL = {  # Any other optional library is in the `formats` extra.
    "astra": "pip install astra-toolbox",
    "deepinv": "pip install deepinv",
    "tomosipo": "pip install astra-toolbox git+https://github.com/ahendriksen/tomosipo",
    "torch_radon": "a CUDA build of https://github.com/carterbox/torch-radon",
}
_collected = contextvars.ContextVar[list[str] | None]("collected warnings", default=None)


def warn(text: str, stacklevel: int) -> None:
    """Warn as `warnings.warn` does, unless this thread is collecting our warnings."""
    if (collected := _collected.get()) is None:
        warnings.warn(text, stacklevel=stacklevel + 1)
    else:
        collected.append(text)


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Yield the list that takes what `warn` is given.

    `warnings.catch_warnings` would change the whole process, and for good if two threads overlap.
    """
    token = _collected.set(collected := list[str]())
    try:
        yield collected
    finally:
        _collected.reset(token)


def nearest(word: str, choices: Collection[str]) -> str:
    """A "did you mean" clause, or nothing when no choice is close."""
    matches = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f" (did you mean {matches[0]!r}?)" if matches else ""


def require(name: str) -> Any:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        advice = 'in the clone of torchpwp, run: pip install ".[formats]"'
        if name in _INSTALL:
            advice = f"install it with: {_INSTALL[name]}"
        raise ImportError(f"this needs {name.split('.')[0]} ({error}); {advice}") from error
