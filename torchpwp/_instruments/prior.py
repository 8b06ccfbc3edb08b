"""The prior that the options name."""

from __future__ import annotations

from pathlib import Path

import torchpwp as pwp
from torchpwp._core import checks
from torchpwp._instruments.settings import Settings
from torchpwp._instruments.stack import Stack
from torchpwp._training.checkpoints import SHIPPED, shipped_file


def named_prior(settings: Settings, stack: Stack, notes: list[str]) -> pwp.Prior:
    if settings.prior not in (None, "tv"):
        name = str(settings.prior)
        if name not in SHIPPED and not Path(name).is_file():
            hint = checks.nearest(name, SHIPPED)
            raise ValueError(f"--prior {name} is no file, nor one of tv, restore and ct{hint}")
        return pwp.load_prior(shipped_file(name) if name in SHIPPED else name)
    spacing, known = settings.spacing, stack.source.metadata.spacing
    if spacing is None and stack.inner == "ZYX" and set(known) >= set("ZYX"):
        spacing = tuple(known[axis] for axis in "ZYX")
        notes.append(
            f"TV uses the file's voxel size, {' x '.join(f'{size:g}' for size in spacing)}"
        )
    return pwp.TotalVariation(spacing=spacing)
