"""Photon counts in, image out: TV-KL reconstruction with μ chosen by Poisson whiteness."""

import lazy_loader as _lazy

from torchpwp._backend.version import __version__ as __version__
from torchpwp._migrations import install_import_hook as _install_import_hook

# The stub beside this file lists the names. They load on first use, so that `torchpwp --help`
# does not wait for PyTorch.
__getattr__, _, _names = _lazy.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("interop", "testing")]

_install_import_hook()


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
