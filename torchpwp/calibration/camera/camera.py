"""A detector's noise as a value, and the way from its frames to Poisson counts and back."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchpwp._backend import checks
from torchpwp._backend.modes import to_numpy
from torchpwp.calibration.camera.clipping import above_ceiling
from torchpwp.calibration.camera.whitening import correlations, filled, filtered, row_offsets
from torchpwp.criteria.checks.outliers import Outliers, outliers
from torchpwp.io.tensors import read_tensors, write_tensors
from torchpwp.models.emission import Emission
from torchpwp.operators.base import Identity, LinearOperator
from torchpwp.operators.probing import blank_for

if TYPE_CHECKING:
    from torchpwp._backend.aliases import Array, FileName

_KIND = "torchpwp camera"
_SOME_READ_NOISE = 1e-3  # Photons. A model with any takes negative counts.
_SIGNS = {"gain": "positive", "offset": "any", "excess": "positive", "spectrum": "positive"}


@dataclasses.dataclass(frozen=True, eq=False)
class Camera:
    """A detector's noise: raw = offset + gain · (spread(photons) + read noise + rows + columns).

    `Camera.fit` measures one. The line of variance against mean is fitted to the quietest blocks,
    as in Colom and Buades, "Analysis and extension of the Ponomarenko et al. method, estimating a
    noise curve from a single image", together with the noise's spectrum and the scene's.

    Attributes:
        gain: Camera units per photon: a number, or a map.
        offset: Camera units at no light: a number, or a map.
        read_noise: Its standard deviation in photons: a number, or a map.
        excess: The photons' variance over Poisson's. An electron-multiplying camera has 2.
        spectrum: The noise's power at even steps from 0 to 0.5 cycles per pixel, down and across.
            None means white.
        row_noise: The standard deviation of an offset of each row, in photons.
        column_noise: The same for columns.

    >>> light = torch.linspace(2, 60, 128).expand(128, 128)
    >>> raw = 100 + 7 * torch.poisson(light, torch.Generator().manual_seed(0))
    >>> camera = Camera.fit(raw)
    >>> counts, model = camera.to_counts(raw)
    >>> image = camera.to_raw(reconstruct(counts, model).image)
    >>> round(camera.gain), bool((image - (100 + 7 * light)).std() < 7)
    (7, True)
    """

    gain: float | np.ndarray = 1.0
    offset: float | np.ndarray = 0.0
    read_noise: float | np.ndarray = 0.0
    excess: float = 1.0
    spectrum: np.ndarray | None = dataclasses.field(default=None, repr=False)
    row_noise: float = 0.0
    column_noise: float = 0.0

    def __post_init__(self) -> None:
        for name, value in self._arrays().items():
            if name != "offset" or value.ndim == 0:  # Darks may have dead pixels.
                checks.check_values(value, name, sign=_SIGNS.get(name, "non-negative"))
            if name == "spectrum" and (value.ndim != 2 or min(value.shape) < 2):
                raise ValueError(f"spectrum must be 2-D, but has shape {tuple(value.shape)}")
            if value.ndim and name not in ("gain", "offset", "read_noise", "spectrum"):
                raise ValueError(f"{name} must be one number, but has shape {tuple(value.shape)}")
            vars(self)[name] = value.numpy() if value.ndim else float(value)

    @staticmethod
    def fit(
        raw: Array | FileName,
        *,
        darks: Array | FileName | None = None,
        flats: Array | FileName | None = None,
        gain: float | Array | None = None,
        offset: float | Array | None = None,
        read_noise: float | Array | None = None,
        mask: Array | None = None,
    ) -> Camera:
        """Keep what is given, and fit the rest. True photon counts give `Camera()`.

        Args:
            raw: A frame in camera units, or better a stack of them from one channel.
            darks: Frames with no light. Their mean is the offset.
            flats: Frames of a scene that stands still, such as an empty field.
            gain: Camera units per photon.
            offset: Camera units at no light.
            read_noise: Its standard deviation in photons.
            mask: True where a pixel is used. NaN pixels are left out anyway.
        """
        from torchpwp.calibration.camera.fitting import fit_camera  # It builds on this module.

        given = {"darks": darks, "flats": flats, "gain": gain, "offset": offset}
        given |= {"read_noise": read_noise, "mask": mask}
        return fit_camera(raw, **{name: v for name, v in given.items() if v is not None})

    @property
    def correlation(self) -> tuple[float, float]:
        """The correlation of a pixel's noise with the next one's, down and across."""
        down, across = correlations(self.spectrum, 1)[:, 1].tolist()
        return down, across

    def to_counts(
        self, raw: Array, operator: LinearOperator | None = None
    ) -> tuple[Tensor, Emission]:
        """White Poisson counts, and their model, whose image is in photons. No gradient passes.

        Args:
            raw: Frames in camera units, with any leading dimensions. NaN pixels are masked.
            operator: The blur as the camera sees it. None means none. Under a convolution or
                none, hot and dead pixels are masked too.
        """
        values = checks.as_float(raw, "raw").detach()
        operator = Identity() if operator is None else operator
        checks.check_ndim(values, 2, "raw")
        checks.check_values(torch.where(values.isnan(), 0, values), "raw")
        photons = self._photons(array := to_numpy(values)).astype(array.dtype)
        used = ~np.isnan(photons)
        hot, dead, _ = self._outliers(photons, used, operator)
        used &= ~(hot | dead)
        counts, read_noise = self._whitened(photons, used)
        model = Emission(
            operator,
            exposure=1 / self.excess,
            mask=None if used.all() else torch.tensor(used, device=values.device),
            read_noise=values.new_tensor(read_noise),
        )
        return values.new_tensor(counts), model

    def to_raw(self, image: Array) -> Tensor:
        """An `image` in photons as the camera would show it with no noise, in its own units."""
        values = checks.as_float(image, "image").detach()
        return values.new_tensor(self.offset + self.gain * self._spread(to_numpy(values)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file at `path`, for `Camera.load` and `--camera`."""
        write_cameras(Path(path), [self])

    @staticmethod
    def load(path: str | os.PathLike[str], *, channel: int | None = None) -> Camera:
        """Read what `save` or `--save-camera` wrote.

        Args:
            path: The file.
            channel: Which camera, counted from 0, if the file holds one for each channel.
        """
        cameras = read_cameras(Path(path))
        if channel not in range(len(cameras)) and (channel is not None or len(cameras) > 1):
            raise ValueError(f"{path} holds {len(cameras)} cameras; give a channel below that")
        return cameras[channel or 0]

    def _arrays(self) -> dict[str, Tensor]:
        given = ((name, value) for name, value in vars(self).items() if value is not None)
        return {
            name: checks.as_float(value, name, torch.float64).detach().cpu().double()
            for name, value in given
        }

    def _photons(self, raw: np.ndarray) -> np.ndarray:
        for name in "gain", "offset", "read_noise":
            checks.check_broadcasts(torch.as_tensor(getattr(self, name)), raw.shape, name)
        photons = raw.astype(float)
        photons -= self.offset
        photons /= self.gain
        return photons

    def _outliers(
        self,
        photons: np.ndarray,
        used: np.ndarray,
        blur: LinearOperator,
        exposure: Any = 1,
        background: Any = 0,
    ) -> Outliers:
        """Return the pixels that are sharper than the operator's PSF, if it has one."""
        if (psf := _sharpest_psf(blur, photons.shape)) is None or psf.ndim < 2:
            return Outliers(*np.zeros((3, *used.shape), bool))
        with np.errstate(all="ignore"):
            light = np.where(used, (photons - background) / exposure, np.nan)
            variance = self.excess * (photons.clip(0) + self.excess) + np.square(self.read_noise)
            variance = np.where(used, variance / np.square(exposure), np.nan)
            return outliers(light.astype(np.float32), variance.astype(np.float32), psf)

    def _above_ceiling(
        self, photons: np.ndarray, used: np.ndarray, clipped: np.ndarray
    ) -> np.ndarray:
        """Return the photons that the `clipped` pixels may have had."""
        variance = self.excess * photons.clip(self.excess) + np.square(self.read_noise)
        return above_ceiling(photons, used, clipped, variance, self.spectrum)

    def _whitened(self, photons: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return white counts and their read noise. `photons` is overwritten."""
        photons[~used] = 0
        for deviation, axes in (self.row_noise, (-2, -1)), (self.column_noise, (-1, -2)):
            if deviation:
                variance = self.excess * photons + np.square(self.read_noise)
                turned = [np.moveaxis(v, axes, (-2, -1)) for v in (photons, used, variance.clip(0))]
                for plane in np.ndindex(photons.shape[:-2]):
                    frame, seen, noise = (values[plane] for values in turned)
                    frame -= row_offsets(frame, seen, noise, deviation**2)[:, None]
        if self.spectrum is not None:
            photons = filtered(filled(photons, used), self.spectrum, -0.5)
        photons[~used] = 0
        photons /= self.excess
        least = _SOME_READ_NOISE * (photons.min() < 0)
        return photons, np.asarray(np.maximum(self.read_noise / self.excess, least))

    def _spread(self, image: np.ndarray) -> np.ndarray:
        return image if self.spectrum is None else filtered(image, self.spectrum, 0.5)


def _sharpest_psf(operator: LinearOperator, data_shape: tuple[int, ...]) -> np.ndarray | None:
    """Return the PSF that all samples share. Of several, return what lies under them all."""
    shape = data_shape[-operator.image_ndim :]
    if operator._convolves() is None:  # It will be probed, and may take no image of this shape.
        blank = blank_for(operator).new_zeros(data_shape)
        if operator.image_shape_for(blank) != shape:
            return None
    if (kernels := operator._shared_psfs(shape)) is None:
        return None
    if len(psfs := to_numpy(kernels)) == 1:
        return psfs[0]
    return np.min([_round_its_peak(psf) / psf.max() for psf in psfs], 0)


def _round_its_peak(psf: np.ndarray) -> np.ndarray:
    """Return the pixels within two of the peak."""
    peak = np.unravel_index(psf.argmax(), psf.shape)
    return np.pad(psf, 2)[tuple(slice(at, at + 5) for at in peak)]


def write_cameras(path: Path, cameras: Sequence[Camera]) -> None:
    arrays = {f"{i}.{k}": v for i, one in enumerate(cameras) for k, v in one._arrays().items()}
    write_tensors(path, _KIND, arrays, {"channels": len(cameras)})


def read_cameras(path: Path) -> list[Camera]:
    arrays, description = read_tensors(path, _KIND)
    fields: list[dict[str, Any]] = [{} for _ in range(description["channels"])]
    for key, values in arrays.items():
        channel, name = key.split(".")
        fields[int(channel)][name] = values
    return [Camera(**given) for given in fields]
