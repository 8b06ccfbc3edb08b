"""Each option, declared once for Python's keywords, the command's flags and the report."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, ClassVar, Self, dataclass_transform

from torchpwp._app.options import kinds as k


@dataclass_transform(kw_only_default=True)
class Group:
    """Options that go together."""

    def __init__(self, **given: Any) -> None:
        for name, value in given.items():
            setattr(self, name, value)

    @classmethod
    def parsed(cls, **values: Any) -> Self:
        """From the command, whose values need no conversion. It may give those of other groups."""
        options = cls.__new__(cls)
        vars(options).update({name: values[name] for name in cls.declared() if name in values})
        return options

    @classmethod
    def declared(cls) -> dict[str, k.Option[Any, Any]]:
        fields = (item for group in reversed(cls.__mro__) for item in vars(group).items())
        return {name: field for name, field in fields if isinstance(field, k.Option)}


class BlurOptions(Group):
    psf: k.Psf = k.Psf(
        "A 2-D or 3-D PSF on the image's pixels, or one for each channel. Or compute one: "
        "widefield, confocal, or auto for the kind that the file names."
    )
    sigma: k.Numbers = k.Numbers("A Gaussian PSF's standard deviation in pixels; Z,Y,X for 3-D.")
    boundary: k.OneOf = k.OneOf("What lies beyond the image's edges.", "reflect", "periodic")
    center_psf: k.Flag = k.Flag("Move the PSF's peak to its centre.", False)
    na: k.Number = k.Number("For a computed PSF: the numerical aperture.")
    wavelength: k.Numbers = k.Numbers("For a computed PSF: the emission in nm, by channel.")
    refractive_index: k.Number = k.Number("For a computed PSF: that of the immersion medium.")
    pinhole: k.Number = k.Number("For a confocal PSF: in Airy units. By default the file's, or 1.")
    spacing: k.Numbers = k.Numbers("The voxel size Z,Y,X in um. By default the file's.")


class ScanOptions(Group):
    geometry: k.Beam = k.Beam(
        "The beam, its TOML file, or a scanner's .xtekct or .log. With angles alone, a parallel "
        "beam, in cells. With neither, the scanner's file in the counts' folder."
    )
    angles: k.Angles = k.Angles("The angle of each view, in degrees.")
    center: k.NumberOrAuto = k.NumberOrAuto("The rotation axis' column, counted from 0.")
    flux: k.Map = k.Map("Photons per cell in air. By default from the flats, or from the edges.")
    rows: k.Rows = k.Rows("Only these detector rows, or slices of a cone, as a Python slice.")
    hardening: k.NumberOrAuto = k.NumberOrAuto(
        "Undo beam hardening: a line integral q becomes q + X q^2. auto finds X."
    )
    emission: k.Flag = k.Flag("The sinogram counts emitted photons: PET or SPECT.", False)
    logged: k.FlagOrAuto = k.FlagOrAuto(
        "The sinogram holds -log(counts / flux) already. By default that is recognised."
    )


class DetectorOptions(Group):
    exposure: k.Map = k.Map("The result is in counts per unit of this. Not for transmission.")
    gain: k.MapOrAuto = k.MapOrAuto(
        "Camera units per photon, or auto. The result is then in photons, and else in the file's "
        "units."
    )
    read_noise: k.MapOrAuto = k.MapOrAuto(
        "Its standard deviation in photons, or auto. By default it is measured."
    )
    offset: k.MapOrAuto = k.MapOrAuto(
        "Camera units at no light, or auto. It is taken off the result."
    )
    flats: k.Data = k.Data("Frames of the bare beam or field, in camera units.")
    darks: k.Data = k.Data("Frames with no light, in camera units.")
    mask: k.Data = k.Data("Zero where a pixel is to be left out.")
    saturation: k.Number = k.Number("Leave out pixels at or above this, in camera units.")
    background: k.Map = k.Map("Stray light per pixel, in the result's units or photons.", 0.0)
    axes: k.Text = k.Text("A letter per axis, if the file is unclear: ZYX, YXC, or VX for views.")


class CameraOptions(Group):
    camera: k.Cameras = k.Cameras("A saved camera, or a Camera, to use in place of fitting one.")
    calibrate: k.Flag = k.Flag(
        "Measure the noise, and mask what is sharper than the PSF. Without it, or with a given mu, "
        "the counts are plain Poisson counts.",
        True,
    )


class MethodOptions(Group):
    prior: k.PriorName = k.PriorName(
        "tv by default. auto chooses the best of network, tv, weighted-tv and gaussian. Or name "
        "one of those, restore, ct, or a trained prior's file. adapt first trains the network on "
        "these counts."
    )
    adapt_steps: k.Count = k.Count("The most steps of that training.", 200)
    save_prior: k.NewFile = k.NewFile("Also write the adapted network here.", shapes_result=False)
    mu: k.Number = k.Number("Use this weight of the data, and do not search. More smooths less.")
    independent: k.Flag = k.Flag("Under the network, keep frames and slices apart.", False)
    shared_mu: k.Flag = k.Flag("One weight for all slices.", False)
    criterion: k.OneOf = k.OneOf(
        "What chooses the weight: the residual's whiteness, the estimated error, held-out views or "
        "photons, or the approximate or the nearly exact discrepancy principle.",
        *("whiteness", "risk", "held-out", "adp", "nedp"),
    )
    method: k.OneOf = k.OneOf("How the weight is searched for.", "auto", "grid", "gradient")
    max_iterations: k.Count = k.Count("The most steps of each solve.", 2000)
    debias: k.Flag = k.Flag("Give an emission image back the counts that the prior took.", True)
    errors: k.Flag = k.Flag("Also give each pixel's expected error, as NAME-errors.", False)


class MachineOptions(Group):
    logdir: k.Folder = k.Folder("A folder for TensorBoard's logs.", shapes_result=False)
    max_memory: k.Size = k.Size(
        "In bytes, such as 8G. A larger image is solved in tiles, and a larger cone in slabs. By "
        "default the machine's memory.",
        shapes_result=False,
    )
    device: k.Device = k.Device(
        "Where to compute: cpu, cuda, cuda:1 or mps. Under torchrun, cuda is each rank's own GPU.",
        "cpu",
    )


class Options(MachineOptions, MethodOptions, DetectorOptions):
    """All that `restore` and `ct` share."""

    tomography: ClassVar[bool] = False
    counts: k.Counts = k.Counts(
        "The raw data, in camera units or photons: an array, a file, a folder or a pattern. "
        "FILE:NAME names one array of several."
    )

    @property
    def transmission(self) -> bool:
        return isinstance(self, CtOptions) and not self.emission

    @property
    def fits_noise(self) -> bool:
        return False

    def inputs(self) -> list[Path]:
        """All that the job reads, by any link."""
        from torchpwp.io.arrays import paths_read  # It would slow down `--help`.

        values = [v for name, v in vars(self).items() if not name.startswith(("logdir", "save_"))]
        values += [v for group in values if isinstance(group, tuple) for v in group]
        given = [value for value in values if isinstance(value, Path)]
        given += [Path(self.prior)] if isinstance(self.prior, str) else []
        for file in (value for value in values if isinstance(value, k.ArrayFile)):
            given.append(Path(getattr(file.array, "filename", None) or file.path))  # A memory map.
        return [read for path in given for read in paths_read(path)]

    def as_json(self) -> dict[str, Any]:
        """Everything that decides the result. Both commands report the same keys."""
        fields = RestoreOptions.declared() | CtOptions.declared() | self.declared()
        values = {n: _plain(f.__get__(self)) for n, f in fields.items() if f.shapes_result}
        return values | {
            "tomography": self.tomography,
            "debias": self.debias and not self.transmission,
        }


class RestoreOptions(Options, CameraOptions, BlurOptions):
    save_camera: k.NewFile = k.NewFile("Also write the camera here.", shapes_result=False)

    @property
    def fits_noise(self) -> bool:
        return self.calibrate and self.mu is None


class CtOptions(Options, ScanOptions):
    tomography: ClassVar[bool] = True
    scanner_file: Path | None = None
    hounsfield: k.Number = k.Number(
        "Give CT numbers. This is water's attenuation, per unit of the geometry's length."
    )
    calibrate: k.Flag = k.Flag(
        "Mend stripes, an unsteady beam, dead pixels and a cut-off object, and let held-out views "
        "overrule whiteness.",
        True,
    )


def output_paths(output: Path, errors: bool = False) -> list[Path]:
    """The image comes last: once it is there, so are the others."""
    stem, suffix = re.fullmatch(r"(.+?)((?:\.ome|\.nii)?\.[^.]*|)", output.name).groups()  # type: ignore[union-attr]
    beside = [output.with_name(f"{stem}-errors{suffix}")] * errors
    bare = output.with_suffix("") if output.suffix.lower() == ".gz" else output
    return [bare.with_suffix(".json"), bare.with_suffix(".png"), *beside, output]


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, int | float | str) else str(value)
