"""Calibrate raw frames and scans before training on them."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend import checks
from torchpwp.calibration.camera.camera import Camera
from torchpwp.calibration.scan.calibrate import calibrate
from torchpwp.models.emission import Emission
from torchpwp.models.transmission import Transmission


def through_camera(raw: Any, model: Any, camera: Camera | Literal["auto"]) -> tuple[Any, Any]:
    """The counts and their model, or a list of each. The model keeps all but its read noise."""
    if not (isinstance(camera, Camera) or camera == "auto"):
        raise TypeError(f'camera must be a Camera or "auto", not {camera!r}')
    if isinstance(raw, list | tuple):
        models = model if isinstance(model, list | tuple) else [model] * len(raw)
        if len(models) != len(raw):
            raise ValueError(f"with a list of {len(models)} models, counts must be a list as long")
        if not isinstance(model, list | tuple) and len({np.shape(one) for one in raw}) == 1:
            frames = torch.stack([checks.as_float(one, "counts") for one in raw])
            return through_camera(frames, model, camera)
        pairs = [through_camera(y, m, camera) for y, m in zip(raw, models, strict=True)]
        return [counts for counts, _ in pairs], [calibrated for _, calibrated in pairs]
    if not isinstance(raw, Tensor | np.ndarray):
        raise TypeError("camera takes arrays; in a Dataset, call Camera.to_counts on each item")
    if not isinstance(model, Emission):
        raise TypeError(f"camera goes with an Emission, not with {type(model).__name__}")
    raw = checks.as_float(raw, "counts")
    if model.mask is not None:
        raw = torch.where(model.mask.to(raw.device), raw, torch.nan)
    if not isinstance(camera, Camera):
        camera = Camera.fit(raw.reshape(-1, *raw.shape[-2:]))
    counts, noise = camera.to_counts(raw, model.operator)
    scaled = {n: getattr(model, n).detach() / camera.excess for n in ("exposure", "background")}
    return counts, Emission(model.operator, mask=noise.mask, read_noise=noise.read_noise, **scaled)


def mended(counts: Any, model: Any) -> tuple[Any, Any]:
    """Scans get a model with their flaws in its flux and its mask. Anything else stays as it is."""
    if isinstance(model, list | tuple) and isinstance(counts, list | tuple):
        if len(counts) != len(model):
            return counts, model  # `train` says what is wrong with that.
        return counts, [mended(y, one)[1] for y, one in zip(counts, model, strict=True)]
    if not isinstance(model, Transmission) or model.operator.scan_geometry() is None:
        return counts, model
    if isinstance(counts, list | tuple):
        counts = torch.stack([checks.as_float(one, "counts") for one in counts])
    if not isinstance(counts, Tensor | np.ndarray):
        raise TypeError("calibrate takes arrays of scans, and no Dataset")
    counts = checks.as_float(counts, "counts")
    with torch.no_grad():
        before = model.likelihood_of(counts)
        after = calibrate(model.operator, before, may_widen=False).likelihood
    if after is before:
        return counts, model
    mask = None if after.mask is None else after.mask.reshape(counts.shape) > 0
    kept = {"background": model.background, "read_noise": model.read_noise}
    return counts, Transmission(
        model.operator, after.scale.reshape(counts.shape), mask=mask, **kept
    )
