"""RTK and mbirjax, behind our geometry and our order of axes."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np

import torchpwp as pwp

ArrayMap = Callable[[np.ndarray], np.ndarray]


class Rtk:
    """Its axis of rotation is y, so its (x, y, z) are our (x, z, −y)."""

    def __init__(self, cone: pwp.ConeBeam) -> None:
        import itk

        self.itk, self.rtk, self.cone, self.image = itk, itk.RTK, cone, itk.Image[itk.F, 3]
        self.geometry = self.rtk.ThreeDCircularProjectionGeometry.New()
        for source, middle, *steps in cone.vectors.reshape(-1, 4, 3)[..., [0, 2, 1]] * [1, 1, -1]:
            points = [itk.Point[itk.D, 3](p.tolist()) for p in (source, middle)]
            axes = [itk.Vector[itk.D, 3]((s / np.linalg.norm(s)).tolist()) for s in steps]
            if not self.geometry.AddProjection(*points, *axes):
                raise ValueError("RTK does not take this view")

    def project(self, volume: np.ndarray) -> np.ndarray:
        joseph = self.rtk.JosephForwardProjectionImageFilter[self.image, self.image].New()
        return self._run(
            joseph, self._views(np.zeros(self.cone.sinogram_shape)), self._volume(volume)
        )

    def back_project(self, views: np.ndarray) -> np.ndarray:
        """By voxels, which is its quickest way, though not its projector's adjoint."""
        return self._onto_the_volume(
            self.rtk.BackProjectionImageFilter[self.image, self.image].New(), views
        )

    def fdk(self, views: np.ndarray, cut: float) -> np.ndarray:
        """With a Hann window along both axes, that ends at `cut` times Nyquist's. 0 is none."""
        fdk = self.rtk.FDKConeBeamReconstructionFilter[self.image].New()
        fdk.GetRampFilter().SetHannCutFrequency(cut)
        fdk.GetRampFilter().SetHannCutFrequencyY(cut)
        return self._onto_the_volume(fdk, views)

    def _onto_the_volume(self, step: Any, views: np.ndarray) -> np.ndarray:
        blank = self._volume(np.zeros(self.cone.image_shape))
        return self._run(step, blank, self._views(views)).swapaxes(0, 1)

    def _run(self, step: Any, blank: Any, given: Any) -> np.ndarray:
        step.SetInput(0, blank)
        step.SetInput(1, given)
        step.SetGeometry(self.geometry)
        step.Update()
        return self.itk.array_from_image(step.GetOutput())

    def _volume(self, values: np.ndarray) -> Any:
        return self._centred(values.swapaxes(0, 1), self.cone.pixel_size)

    def _views(self, values: np.ndarray) -> Any:
        return self._centred(values, self.cone.detector_size)

    def _centred(self, values: np.ndarray, size: float) -> Any:
        image = self.itk.image_from_array(np.ascontiguousarray(values, np.float32))
        image.SetSpacing([size] * 3)
        image.SetOrigin([-size * (n - 1) / 2 for n in values.shape[::-1]])
        return image


class Mbirjax:
    """For a circle. Its volumes are (rows, columns, slices)."""

    def __init__(self, cone: pwp.ConeBeam) -> None:
        # With a device for each of two cores, its threads can deadlock. One uses both too.
        os.environ.setdefault("MBIRJAX_NUM_CPU_DEVICES", "1")
        import mbirjax

        far = cone.source_distance + cone.detector_distance
        cell = cone.detector_size
        self.model = mbirjax.ConeBeamModel(
            cone.sinogram_shape, np.array(cone.angles), far, cone.source_distance
        )
        self.model.set_params(delta_det_channel=cell, delta_det_row=cell, verbose=0)
        shape = (*cone.image_shape[1:], cone.image_shape[0])
        self.model.set_params(delta_voxel=cone.pixel_size, recon_shape=shape)

    def project(self, volume: np.ndarray) -> np.ndarray:
        return np.asarray(self.model.forward_project(volume.transpose(1, 2, 0).astype(np.float32)))

    def back_project(self, views: np.ndarray) -> np.ndarray:
        return np.asarray(self.model.back_project(views.astype(np.float32))).transpose(2, 0, 1)

    def reconstruct(self, views: np.ndarray, sharpness: float | None = None) -> np.ndarray:
        """At its defaults, or at this sharpness with each ray weighted by its transmission."""
        views, weights = views.astype(np.float32), None
        if sharpness is not None:
            self.model.set_params(sharpness=sharpness)
            weights = np.exp(-views)
        volume = self.model.recon(views, weights, logfile_path=None, print_logs=False)[0]
        return np.asarray(volume).transpose(2, 0, 1)
