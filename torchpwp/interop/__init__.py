"""Adapters to other libraries. Each imports its library only when it is called."""

from torchpwp.interop._astra import from_astra, geometry_from_astra
from torchpwp.interop._cuda import from_tomosipo, from_torch_radon
from torchpwp.interop._deepinv import deepinv_loss, deepinv_reconstructor, from_deepinv
from torchpwp.interop._functions import from_functions, from_scipy

__all__ = [
    "deepinv_loss",
    "deepinv_reconstructor",
    "from_astra",
    "from_deepinv",
    "from_functions",
    "from_scipy",
    "from_tomosipo",
    "from_torch_radon",
    "geometry_from_astra",
]
