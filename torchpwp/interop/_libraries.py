"""Import an optional library, or say how to get it."""

from __future__ import annotations

import importlib
from typing import Any

_INSTALL = {
    "astra": "pip install astra-toolbox",
    "deepinv": "pip install deepinv",
    "tomosipo": "pip install astra-toolbox git+https://github.com/ahendriksen/tomosipo",
    "torch_radon": "a CUDA build of https://github.com/carterbox/torch-radon",
}


def require(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"this adapter needs {name} ({error}); install it with: {_INSTALL[name]}"
        ) from error
