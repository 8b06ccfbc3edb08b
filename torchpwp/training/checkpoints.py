"""Save and load priors. Loading never unpickles."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchpwp._backend import checks
from torchpwp.io.tensors import read_tensors, write_tensors
from torchpwp.models.base import CountModel
from torchpwp.priors.base import Prior
from torchpwp.priors.denoiser import Denoiser
from torchpwp.priors.filter_bank import FilterBank
from torchpwp.priors.total_variation import TotalVariation
from torchpwp.priors.weight_network import WeightNetwork
from torchpwp.solvers.admm import ADMM
from torchpwp.solvers.network.unet import Network
from torchpwp.solvers.network.unrolled import Unrolled

SHIPPED = ("network", "restore", "ct")
_KIND = "torchpwp prior"


def save_prior(prior: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write the weights and the configuration to a safetensors file, atomically.

    Args:
        prior: Any prior, or a module of your own for `Unrolled`.
        path: The file to write.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_prior(FilterBank(), f"{folder}/prior.safetensors")
    """
    if not isinstance(prior, nn.Module):
        raise TypeError(f"prior must be a Prior or an nn.Module, not {type(prior).__name__}")
    write_tensors(Path(path), _KIND, prior.state_dict(), _configuration(prior))


def load_prior(path: str | os.PathLike[str], *, into: nn.Module | None = None) -> Any:
    """Read a saved prior, without unpickling.

    Args:
        path: A file that `save_prior` wrote.
        into: An instance to load the weights and settings into. Classes of your own need one.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_prior(TotalVariation(), f"{folder}/prior.safetensors")
    ...     load_prior(f"{folder}/prior.safetensors")
    TotalVariation()
    """
    tensors, configuration = read_tensors(Path(path), _KIND)
    prior: nn.Module
    try:
        if into is None:
            with torch.device("meta"):  # Drawing first weights would move the global seed.
                prior = _build(configuration, tensors)
        else:
            prior = into
        prior.load_state_dict(tensors, assign=into is None)
        if into is not None:
            _take_settings(into, configuration)
    except (RuntimeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"cannot load the prior in {path}: {error}") from None
    return prior


def pretrained(
    name: str, model: CountModel | None = None, *, mu: Any = 1.0, iterations: int = 50
) -> Any:
    """A layer with shipped weights.

    Args:
        name: "network" gives an `Unrolled`, which is ready as it is. "restore" and "ct" give an
            `ADMM`, whose μ is for `select_mu` to choose.
        model: A `CountModel`, such as `Emission`. None means that every call brings its own.
        mu: The starting value of the layer's μ. A larger μ smooths less.
        iterations: How many steps a call of an `ADMM` takes.

    >>> pretrained("restore", Emission(Identity()))(torch.ones(8, 8)).shape
    torch.Size([8, 8])
    """
    prior = load_prior(shipped_file(checks.check_choice(name, "pretrained prior", SHIPPED)))
    if isinstance(prior, Network):
        return Unrolled(model, prior, mu=mu)
    return ADMM(model, prior, mu=mu, iterations=iterations)


def shipped_file(name: str) -> Path:
    """Return the path of the shipped weights of this name.

    A wheel holds the files inside the package, and a clone beside it.
    """
    package = Path(__file__).parent.parent
    inside = package / "checkpoints" / f"{name}.safetensors"
    return inside if inside.exists() else package.parent / "checkpoints" / inside.name


def _configuration(prior: nn.Module) -> dict[str, Any]:
    """Return the class and the arguments that rebuild a prior, in a form for JSON."""
    if type(prior) is Network:
        sizes = {"widths": prior.widths, "blocks": prior.blocks}
        return {"class": "Network", "arguments": sizes}
    if type(prior) is FilterBank:
        arguments = {key: getattr(prior, key) for key in ("pairs", "size", "width", "depth")}
        return {"class": "FilterBank", "arguments": arguments}
    if type(prior) is TotalVariation:
        configuration = {"class": "TotalVariation", "arguments": {"spacing": prior.spacing}}
        if type(prior.weights) is WeightNetwork:
            network = {"width": prior.weights.width, "depth": prior.weights.depth}
            return configuration | {"network": network}
        if not isinstance(prior.weights, torch.nn.Module):
            return configuration
    settings = {name: getattr(prior, name) for name in _setting_names(prior)}
    return {"class": None, "name": type(prior).__name__, "arguments": settings}


def _setting_names(prior: nn.Module) -> tuple[str, ...]:
    """Return the names of the attributes that change a prior's result and are no tensors."""
    if isinstance(prior, Denoiser):
        return "scale", "takes_sigma", "channels"
    return ("spacing",) if isinstance(prior, TotalVariation) else ()


def _take_settings(prior: nn.Module, configuration: dict[str, Any]) -> None:
    """Give a prior the settings that were stored with its weights."""
    for name, value in configuration.get("arguments", {}).items():
        if name in _setting_names(prior):
            setattr(prior, name, tuple(value) if isinstance(value, list) else value)


def _build(configuration: dict[str, Any], tensors: dict[str, Tensor]) -> Prior:
    """Build one of our own priors from its stored configuration."""
    if configuration["class"] == "Network":
        # Half precision is only for storage.
        tensors.update({k: t.float() for k, t in tensors.items() if t.dtype == torch.float16})
        return Network(*(configuration["arguments"][name] for name in ("widths", "blocks")))
    if configuration["class"] == "FilterBank":
        return FilterBank(**configuration["arguments"])
    if configuration["class"] == "TotalVariation":
        network = configuration.get("network")
        weights = WeightNetwork(**network) if network else tensors.get("weights")
        with torch.device("cpu"):
            return TotalVariation(weights, **configuration["arguments"])
    raise ValueError(f"its {configuration['name']} holds code of your own, so pass one as into=")
