"""Photon counts in, image out: TV-KL reconstruction with μ chosen by Poisson whiteness."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchpwp._criteria.whiteness import WhitenessLoss, whiteness
    from torchpwp._models.emission import Emission
    from torchpwp._models.transmission import Transmission
    from torchpwp._operators.base import Identity, LinearOperator
    from torchpwp._operators.blur import Blur, gaussian_psf
    from torchpwp._operators.geometry import FanBeam, ParallelBeam
    from torchpwp._operators.matrix import Matrix
    from torchpwp._operators.radon import Radon
    from torchpwp._priors.base import Prior
    from torchpwp._priors.denoiser import Denoiser
    from torchpwp._priors.filter_bank import FilterBank
    from torchpwp._priors.total_variation import TotalVariation
    from torchpwp._priors.weight_network import WeightNetwork
    from torchpwp._selection.curve import Trial
    from torchpwp._selection.result import Selection
    from torchpwp._selection.select import reconstruct, select_mu
    from torchpwp._solver.layer import ADMM, Solution
    from torchpwp._training.checkpoints import load_prior, pretrained, save_prior
    from torchpwp._training.train import Training, train

__version__ = "0.1.0"

__all__ = [
    "ADMM",
    "Blur",
    "Denoiser",
    "Emission",
    "FanBeam",
    "FilterBank",
    "Identity",
    "LinearOperator",
    "Matrix",
    "ParallelBeam",
    "Prior",
    "Radon",
    "Selection",
    "Solution",
    "TotalVariation",
    "Training",
    "Transmission",
    "Trial",
    "WeightNetwork",
    "WhitenessLoss",
    "gaussian_psf",
    "load_prior",
    "pretrained",
    "reconstruct",
    "save_prior",
    "select_mu",
    "train",
    "whiteness",
]

# Names load on first use, so that `torchpwp --help` does not wait for PyTorch.
_HOMES = {
    "_criteria.whiteness": ("WhitenessLoss", "whiteness"),
    "_models.emission": ("Emission",),
    "_models.transmission": ("Transmission",),
    "_operators.base": ("Identity", "LinearOperator"),
    "_operators.blur": ("Blur", "gaussian_psf"),
    "_operators.geometry": ("FanBeam", "ParallelBeam"),
    "_operators.matrix": ("Matrix",),
    "_operators.radon": ("Radon",),
    "_priors.base": ("Prior",),
    "_priors.denoiser": ("Denoiser",),
    "_priors.filter_bank": ("FilterBank",),
    "_priors.weight_network": ("WeightNetwork",),
    "_priors.total_variation": ("TotalVariation",),
    "_selection.curve": ("Trial",),
    "_selection.result": ("Selection",),
    "_selection.select": ("reconstruct", "select_mu"),
    "_solver.layer": ("ADMM", "Solution"),
    "_training.checkpoints": ("load_prior", "pretrained", "save_prior"),
    "_training.train": ("Training", "train"),
}


def __getattr__(name: str) -> Any:
    if name == "interop":
        return importlib.import_module(f"{__name__}.interop")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
