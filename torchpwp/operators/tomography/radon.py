"""The CT projector, for a whole image or for one square of it."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpwp._backend import checks
from torchpwp._backend.constants import on_device, register, shallow_copy
from torchpwp._backend.linear import TensorMap
from torchpwp._backend.modes import call_opaque, capturing, is_differentiated, to_numpy, tracing
from torchpwp.operators.base import LinearOperator
from torchpwp.operators.basis import Basis
from torchpwp.operators.majorant import measured_majorant, scan_majorant
from torchpwp.operators.maps import LinearMap
from torchpwp.operators.tomography.cone import ConeBeam, turning_axis
from torchpwp.operators.tomography.fbp import back_projected, quick_feldkamp
from torchpwp.operators.tomography.geometry import FanBeam, Geometry, ParallelBeam, Patch
from torchpwp.operators.tomography.projection import project

Beam = ParallelBeam | FanBeam | ConeBeam


class Radon(LinearOperator):
    """Exact line integrals through square pixels, as ASTRA's `line` projectors give.

    (Hx)ᵢ = Σⱼ ℓᵢⱼ xⱼ, where ℓᵢⱼ is the length of ray i in pixel j, in the geometry's unit. The
    derivative in an angle or an offset is a central difference over a cell, since that of square
    pixels has kinks. An `nn.Parameter` there trains. A cone's rays are weighted so within each
    slice, and interpolate linearly between slices, as in Joseph's method (1982).

    Args:
        geometry: The scan. Images (..., rows, columns) become sinograms (..., views, detectors).
            Under a cone, (..., slices, rows, columns) become (..., views, rows, columns).

    >>> Radon(ParallelBeam((2, 2), [0.0], 2))(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
    tensor([[4., 6.]])
    """

    _trained: tuple[str, ...] = ()
    _is_read = False  # Whether the stored geometry holds the present values of what trains.

    def __init__(self, geometry: Beam) -> None:
        super().__init__()
        if not isinstance(geometry, Geometry):
            raise TypeError(
                f"geometry must be a ParallelBeam, FanBeam or ConeBeam, not {geometry!r}"
            )
        self.geometry = geometry

    @property
    def geometry(self) -> Beam:
        """The scan, with the present values of what trains."""
        if not self._trained or self._is_read:
            return self.__dict__["geometry"]
        if tracing() or capturing():
            raise ValueError(
                "a geometry that trains cannot enter a graph; fix it by Radon(radon.geometry)"
            )
        values = {name: to_numpy(getattr(self, name)) for name in self._trained}
        return replace(self.__dict__["geometry"], **values)

    @geometry.setter
    def geometry(self, geometry: Beam) -> None:
        for name in self._trained:
            delattr(self, name)
        trained = getattr(geometry, "_trained", {})
        self.__dict__["geometry"] = replace(geometry) if trained else geometry
        self._trained = tuple(trained)
        self.image_ndim = self.data_ndim = len(geometry.image_shape)
        for name, value in trained.items():
            register(self, name, value)

    def forward(self, x: Tensor) -> Tensor:
        x = checks.as_float(x, "image")
        checks.check_trailing(x, self.__dict__["geometry"].image_shape, "image")
        return call_opaque(self, "_project", x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return call_opaque(self, "_project", self._sinogram(y), True)

    def fbp(self, line_integrals: Tensor) -> Tensor:
        """Filtered back-projection with the ramp filter.

        Short scans and displaced detectors are reweighted. For a circular cone it is that of
        Feldkamp, Davis and Kress (1984).

        Args:
            line_integrals: −log(counts / flux), shaped as the counts.
        """
        sinogram = self._sinogram(line_integrals)
        checks.check_values(sinogram, "line_integrals")
        return back_projected(self.geometry, sinogram)

    def extra_repr(self) -> str:
        return repr(self.geometry)

    def _sinogram(self, y: Tensor) -> Tensor:
        """Return `y` as floats, or raise if it is no sinogram of this scan."""
        y = checks.as_float(y, "sinogram")
        shape = self.__dict__["geometry"].sinogram_shape
        axes = "views, detectors" if len(shape) == 2 else "views, rows, columns"
        checks.check_trailing(y, shape, f"the sinogram ({axes})")
        return y

    def _project(self, x: Tensor, back: bool) -> Tensor:
        """Apply H, or Hᵀ if `back`.

        Each trained value of the geometry adds a term that is zero, and has the right slope.
        """
        geometry = self.geometry
        result = project(geometry, x, back)
        for name in self._trained:
            if not is_differentiated(value := getattr(self, name)):
                continue
            change = (value - value.detach()).to(x).reshape(-1, *[1] * (self.data_ndim - 1))
            slope = functools.partial(_slope, geometry, name)
            result = result + (
                slope(x.detach() * change, True) if back else slope(x.detach(), False) * change
            )
        return result

    def scan_geometry(self) -> Beam | None:
        geometry = self.geometry
        return geometry if not self._overrides(Radon) or self._follows(geometry) else None

    def with_geometry(self, geometry: Any) -> LinearOperator | None:
        moved = shallow_copy(self)
        moved.geometry = geometry
        return moved if moved.scan_geometry() else None

    def _convolves(self) -> bool | None:
        return False

    def check_data_shape(self, data: Tensor) -> None:
        if not self._overrides(Radon):
            self._sinogram(data)

    def image_shape_for(self, data: Tensor) -> tuple[int, ...]:
        if self._overrides(Radon):
            return super().image_shape_for(data)
        return self.geometry.image_shape

    def as_linear_map(
        self, shape: tuple[int, ...], like: Tensor, leading: tuple[int, ...] = ()
    ) -> LinearMap:
        if not self._trained:
            return super().as_linear_map(shape, like, leading)
        # Reading what trains waits for its device, so all the iterations share one reading.
        fixed = shallow_copy(on_device(self, like.device))
        vars(fixed).update(geometry=self.geometry, _is_read=True)
        return LinearOperator.as_linear_map(fixed, shape, like, leading)

    def quick_inverse(self) -> TensorMap | None:
        if not isinstance(cone := self.__dict__["geometry"], ConeBeam) or self._overrides(Radon):
            return None
        return functools.partial(quick_feldkamp, cone)

    def matrix_key(self) -> Hashable | None:
        return None if self._overrides(Radon) or self._trained else self.geometry

    def gram_bound(self, basis: Basis, like: Tensor, leading: tuple[int, ...] = ()) -> Tensor:
        if self._trained and not self._overrides(Radon):  # The bound hardly depends on them.
            return Radon(self.geometry).gram_bound(basis, like, leading)
        if isinstance(cone := self.geometry, ConeBeam) and not self._overrides(Radon):
            return scan_majorant(self, basis, like, cone, turning_axis(cone))
        return super().gram_bound(basis, like, leading)


def _slope(geometry: Geometry, name: str, x: Tensor, back: bool) -> Tensor:
    """The derivative of H, or of Hᵀ, in one of the geometry's values, applied to x."""
    if name == "angles":  # Turning the scanner is turning the image back.
        return (
            -_swirl(project(geometry, x, True), 1)
            if back
            else project(geometry, _swirl(x, -1), False)
        )
    step = 0.5 * (geometry.pixel_size if name == "axis_offset" else 1)
    moved = (replace(geometry, **{name: getattr(geometry, name) + s}) for s in (step, -step))
    above, below = (project(scan, x, back) for scan in moved)
    return (above - below) / (2 * step)


def _swirl(image: Tensor, edge: int) -> Tensor:
    """x ∂/∂y − y ∂/∂x. An `edge` of −1 keeps the step at the border, and 1 transposes that."""

    def term(image: Tensor) -> Tensor:
        rows = image.shape[-2]
        down = torch.arange(rows, dtype=image.dtype, device=image.device)[:, None] - (rows - 1) / 2
        padded = torch.cat([edge * image[..., :1], image, edge * image[..., -1:]], -1)
        return down * (padded[..., 2:] - padded[..., :-2]) / 2

    return term(image) - term(image.mT).mT


class PatchRadon(LinearOperator):
    """The projector for one square of a scan's image, on which training takes its steps."""

    def __init__(self, whole: Geometry, corner: tuple[int, ...], side: int) -> None:
        super().__init__()
        self.geometry = Patch.of(whole, corner, side)

    def forward(self, x: Tensor) -> Tensor:
        return project(self.geometry, x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return project(self.geometry, y, True)

    def _convolves(self) -> bool | None:
        return False

    def rays_of(self, sinogram: Tensor) -> Tensor:
        """Pick the square's rays from values that broadcast to the whole sinogram."""
        if sinogram.shape[1:].numel() == 1:
            return sinogram
        whole = sinogram.expand(-1, *self.geometry.whole.sinogram_shape)
        cells = torch.as_tensor(self.geometry.cells, device=sinogram.device)
        return whole.gather(2, cells.expand(len(whole), -1, -1))

    def pixels_of(self, image: Tensor) -> Tensor:
        """Cut the square out of whole images."""
        (top, left), side = self.geometry.corner, self.geometry.image_shape[0]
        return image[..., top : top + side, left : left + side]

    def image_shape_for(self, data: Tensor) -> tuple[int, ...]:
        return self.geometry.image_shape

    def gram_bound(self, basis: Basis, like: Tensor, leading: tuple[int, ...] = ()) -> Tensor:
        """That of the middle square, measured once. Nearer the source, a fan's rays are denser."""
        whole, side = self.geometry.whole, basis.shape[0]
        middle = PatchRadon(whole, tuple((n - side) // 2 for n in whole.image_shape), side)
        bound = measured_majorant(lambda: middle, basis, like, middle.geometry)
        source = whole.source_distance if isinstance(whole, FanBeam) else math.inf
        return bound / (1 - abs(self.geometry.centre) / source)
