"""Calibrate raw frames and scans before training on them."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend import checks
from torchpwp._backend.constants import shallow_copy
from torchpwp.calibration.camera.camera import Camera
from torchpwp.calibration.scan.calibrate import calibrate
from torchpwp.models.base import CountModel


def through_camera(raw: Any, model: Any, camera: Camera | Literal["auto"]) -> tuple[Any, Any]:
    """Return raw frames as counts with their model, which takes the camera's read noise."""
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
    if not (isinstance(model, CountModel) and model.is_linear()):
        raise TypeError(f"camera goes with an Emission, not with {type(model).__name__}")
    raw = checks.as_float(raw, "counts")
    if model.mask is not None:
        raw = torch.where(model.mask.to(raw.device), raw, torch.nan)
    if not isinstance(camera, Camera):
        camera = Camera.fit(raw.reshape(-1, *raw.shape[-2:]))
    counts, noise = camera.to_counts(raw, model.operator)
    scaled = {n: getattr(model, n).detach() / camera.excess for n in ("exposure", "background")}
    return counts, shallow_copy(noise, **scaled)


def with_scans_calibrated(counts: Any, model: Any) -> tuple[Any, Any]:
    """Return scans with a model that has their flaws in its flux and mask. Others stay as is."""
    if isinstance(model, list | tuple) and isinstance(counts, list | tuple):
        if len(counts) != len(model):
            return counts, model  # `train` says what is wrong with that.
        return counts, [
            with_scans_calibrated(y, one)[1] for y, one in zip(counts, model, strict=True)
        ]
    kind = model._closed_form() if isinstance(model, CountModel) else None
    if not (kind and kind.attenuates) or model.operator.scan_geometry() is None:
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
    calibrated = shallow_copy(model, flux=after.scale.reshape(counts.shape))
    calibrated.mask = None if after.mask is None else after.mask.reshape(counts.shape) > 0
    return counts, calibrated
