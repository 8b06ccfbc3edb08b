"""Where and when an array's samples lie, as one value that every format reads and writes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

ByAxis = Mapping[str, float]


@dataclass(frozen=True)
class Placement:
    """An array's place and time. It holds only what JSON can, and a `Restoration` pickles it.

    Attributes:
        affine: 4×4, from the indices along X, Y and Z to a voxel's centre, in the unit of the
            file's `Metadata`. None if the file does not say.
        space: NIfTI's code for that world, where 1 is the scanner's.
        interval: The seconds from one frame to the next.
        start: The time of the first frame, in seconds.
        native: Under a format's name, the fields that say all this as its file had them. They may
            say more, such as a second affine, and hold only on the file's own voxels.
    """

    affine: list[list[float]] | None = None
    space: int = 1
    interval: float | None = None
    start: float = 0.0
    native: dict[str, Any] = field(default_factory=dict)

    def at(self, origin: ByAxis, steps: ByAxis) -> Placement:
        """Return it with the array's axes along the world's, and its first voxel at `origin`."""
        affine = np.diag([*(steps.get(axis) or 1.0 for axis in "XYZ"), 1.0])
        affine[:3, 3] = [origin.get(axis, 0.0) for axis in "XYZ"]
        return replace(self, affine=affine.tolist()) if np.isfinite(affine).all() else self

    def timed(self, interval: Any, start: Any, seconds: float | None) -> Placement:
        """Return it with a header's times, whose unit is so many `seconds`, if they are usable."""
        try:
            interval, start = float(interval) * (seconds or 0), float(start or 0) * (seconds or 0)
        except (TypeError, ValueError):
            return self
        is_usable = 0 < interval < math.inf and math.isfinite(start)
        return replace(self, interval=interval, start=start) if is_usable else self

    def upright(self, factor: float = 1.0, *, mirrors: bool = True) -> tuple[ByAxis, ByAxis]:
        """Return the origin and the signed steps, times `factor`.

        Both are empty if the array is turned, or is mirrored and the format has no `mirrors`.
        """
        if self.affine is None:
            return {}, {}
        affine = factor * np.array(self.affine)[:3]
        steps = affine.diagonal()
        is_turned = (np.abs(affine[:, :3] - np.diag(steps)) > 1e-6 * np.abs(steps)).any()
        if is_turned or (not mirrors and steps.min() < 0):
            return {}, {}
        origin = dict(zip("XYZ", affine[:, 3].tolist(), strict=True))
        return origin, dict(zip("XYZ", steps.tolist(), strict=True))

    def zoomed(self, zooms: ByAxis) -> Placement:
        """Return it for finer voxels, of which so many fill each of the file's along an axis."""
        if self.affine is None:
            return replace(self, native={})
        shares = [1 / zooms.get(axis, 1) for axis in "XYZ"]
        to_coarse = np.diag([*shares, 1.0])
        to_coarse[:3, 3] = (np.array(shares) - 1) / 2
        return replace(self, affine=(self.affine @ to_coarse).tolist(), native={})
