"""The prior that the options name."""

from __future__ import annotations

from pathlib import Path

import torchpwp as pwp
from torchpwp._core.messages import nearest
from torchpwp._instruments.settings import Settings
from torchpwp._instruments.stack import Stack
from torchpwp._reconstruction.named import NAMES
from torchpwp._training.checkpoints import SHIPPED, shipped_file


def named_prior(name: pwp.Prior | str | None) -> pwp.Prior | str:
    """One of the library's names, or the prior in the file of that name."""
    if isinstance(name, pwp.Prior):
        return name
    if name is None or name in NAMES:
        return name or "tv"
    if not Path(name).is_file():
        hint = nearest(name, NAMES)
        raise ValueError(f"--prior {name} is no file, nor one of {', '.join(NAMES)}{hint}")
    return pwp.load_prior(name)


def trainable_prior(name: str) -> pwp.Prior:
    prior = pwp.load_prior(shipped_file(name)) if name in SHIPPED else named_prior(name)
    if isinstance(prior, str):
        raise ValueError(
            f"--prior {name} has no weights to train; give {', '.join(SHIPPED)} or a file"
        )
    return prior


def voxel_size(settings: Settings, stack: Stack, notes: list[str]) -> tuple[float, ...] | None:
    spacing, known = settings.spacing, stack.source.metadata.spacing
    if spacing is None and stack.inner == "ZYX" and set(known) >= set("ZYX"):
        spacing = tuple(known[axis] for axis in "ZYX")
        notes.append(
            f"TV uses the file's voxel size, {' x '.join(f'{size:g}' for size in spacing)}"
        )
    return spacing
