"""Every diagnostic's code and sentence. A code is public, and `docs/diagnostics.md` lists it."""

from __future__ import annotations

import string
from collections.abc import Callable
from typing import Any

Sentence = str | Callable[..., str]
_MOST_LISTED = 8


def _noise_level(
    causes: list[str], gain: float, excess: float, read_noise: float, ratios: list[float]
) -> str:
    """Word the warning that the variance is not the model's, with advice for each cause."""
    offset = f"too low an offset: try raising it by {-excess:.2g} photons"
    advice = {
        "gain": f"a wrong gain: try {gain:.2g} times the present one",
        "read-noise": f"read noise: try read_noise={read_noise:.2g} or --read-noise auto, and "
        "check that the offset is not too high",
        "offset": offset + ", or less read noise" * (read_noise > 0),
    }
    size, (dark, bright) = f"{gain:.2g} times the model's", (f"{r:.2g}" for r in ratios)
    if causes[0] != "gain" and dark != bright:
        size = f"{dark} times the model's in the darkest parts, and {bright} in the brightest"
    listed = "; or else ".join(advice[cause] for cause in causes)
    return f"the noise's variance is {size}; the likely cause is {listed}"


def _misfit(correlation: float, physics: str) -> str:
    """Word the warning that no image leaves a white residual."""
    causes = {
        "blur": "a wrong PSF or geometry, or too high a background; try a narrower PSF",
        "denoising": "too high a background; try a lower one",
        "response": "a wrong response of the count model, a wrong operator, or a wrong background",
        "transmission": "a wrong geometry or flux, beam hardening or scatter; check the rotation "
        "axis, the angles and the flats",
    }
    return (
        f"the residual is not white, whatever the image: its neighbours correlate by "
        f"{correlation:.2f}; the likely cause is {causes[physics]}"
    )


def _prior_chosen(prior: str, others: list[str], **margins: list[float]) -> str:
    if not others:
        return f"the prior is {prior}, the only one that serves this model"
    return f"the prior {prior} won on held-out photons, against {', '.join(others)}"


_FLAT = (
    "whiteness has no minimum: a flat image already leaves a white residual, so the counts show no "
    "structure above the noise; bin them, or add frames"
)
_CLIPPED = "{count} pixels were below the offset, and were clipped to zero counts"
_PSF_PIXELS = "the PSF's pixels are {sizes: x |.3g} of the image's"
_COMPUTED = (
    "was computed for NA {aperture:g}, refractive index {refractive_index:g}, {wavelengths:, |g} "
    "nm, and voxels of {voxel: x |.3g} um"
)

WARNINGS: dict[str, Sentence] = {
    # The files.
    "calibration-ignored": "the file's ImageJ calibration is no straight line, so the stored "
    "values were used as they are",
    "pinhole-unknown": "the file's pinhole of {diameter:g} um cannot be taken to Airy units "
    "without its magnification, so 1 was assumed; give --pinhole",
    "flats-averaged": "--flats has the shape of the counts, and its frames were averaged into one; "
    "if it holds a map for each slice or band, give it as --exposure",
    "masked-unexposed": "{count} pixels were masked because they have no exposure",
    "masked-nan": "{count} pixels were masked because they are NaN",
    "masked-dark-flat": "{count} pixels were masked because their flat is no brighter than their "
    "dark",
    "masked-saturated": "{count} pixels were masked because they are saturated",
    "gain-unsure": "the gain of {gain:.3g} is unsure, as the data have too narrow a range of "
    "levels; give --gain, --offset, --darks or --flats",
    "excess-noise": "the noise's variance is {excess:.2g} times what the given gain makes it, "
    "which was allowed for; an electron-multiplying camera has 2, and else the gain is wrong",
    "noise-not-white": "the noise is still not white: it has a correlation that cannot be "
    "undone, so it may be drawn as texture; use the frames as they were before any "
    "resampling or compression, or bin them",
    "noise-or-texture": "a fine texture was kept that may be correlated noise, which would then be "
    "{factor:.2g} times as large and not white; a stack of frames, or --flats, tells them apart",
    "below-offset": _CLIPPED,
    "noise-clipped": _CLIPPED + ", which turns noise into light; the likely cause is read noise, "
    "so give --read-noise X or auto, or else too high an offset",
    "looks-logged": "the values look already log-transformed, and were taken as -log(counts / "
    "{flux:g}); say so with --logged, or else give --no-logged",
    "looks-normalized": "the values look scaled to [0, 1], not like photon counts; give --gain",
    "looks-rescaled": "the values are small, smooth fractions: they look log-transformed or "
    "rescaled",
    "looks-saturated": "{count} pixels are clipped at {level:g} and look saturated; --saturation "
    "{level:g} leaves them out",
    "psf-off-centre": "the PSF is ({shift:, |.1f}) pixels off its centre, index size // 2, so the "
    "image will shift by as much; --center-psf centres it",
    "psf-pixels-unlikely": _PSF_PIXELS + ", which is unlikely, so they were taken as equal",
    "axis-unsure": "the rotation axis is unsure: column {column:.1f} may be off by {error:.2g} or "
    "more; try --center with columns near it, and keep the sharpest slice",
    "tilt-axis-leans": "by the file's header the tilt axis leans by {degrees:.3g} degrees, which "
    "blurs the slices; give the aligned stack, or --center auto",
    "direction": "the stage turns in the other direction: the fan's rays agree only if the angles "
    "are negated, or else if the detector's columns are reversed",
    "direction-reversed": "the stage turns in the other direction than the angles say, so they "
    "were negated; if the detector's columns are reversed instead, the result is a mirror image",
    "axis-replaced": "the views refute the rotation axis that was given, at column {given:g}, so "
    "the one that they show was used, at column {column:g}; --no-calibrate keeps the given one",
    "slice-masked": "every pixel is masked or NaN, so the result is NaN",
    "limited-angle": "the views cover only {degrees:.0f} of 180 degrees, so the values cannot be "
    "trusted, and edges along the missing rays are smeared",
    "axis-off": "no image fits this geometry, and opposite rays put the rotation axis {cells:.2g} "
    "cells from where it was taken to be; ct with --center auto would move it",
    "tile-masked": "a whole tile is masked, and was left black",
    # The search.
    "no-counts": "the counts are all zero, so there is nothing to reconstruct and no mu to choose",
    "not-converged": "the solver did not converge in {iterations} iterations at mu = {mu:.3g}, "
    "which can also bias the choice of mu; raise max_iterations",
    "minimum-on-edge": "the score has no interior minimum: it is lowest at the edge of the range, "
    "at the {side} mu tried ({mu:.3g}); try a wider grid",
    "no-minimum": "whiteness has no interior minimum between mu = {low:.3g} and {high:.3g}, so mu "
    "was set where the residual's variance is nearest Poisson's; the data may be noise-free, very "
    "sparse, or not photon counts",
    "flat-not-poisson": _FLAT,
    "no-root": "the discrepancy equation has no root between mu = {low:.3g} and {high:.3g}; the "
    "nearest miss was taken, where KL is {ratio:.3g} times its target",
    "several-roots": "the discrepancy equation has several roots, near mu = {roots:, |.3g}; the "
    "smallest was taken",
    "risk-still-falling": "the estimated risk still falls at mu = {mu:.3g}, {ratio:.2g} times the "
    "whitest mu, beyond which it is not trusted",
    # The model.
    "outliers": "{count} single pixels stand far from their neighbours, the worst at "
    "({pixel:, |d}); these are likely hot pixels, dead pixels or cosmic rays, so mask them",
    "looks-clipped": "the counts look clipped at zero, which turns noise into light; the likely "
    "cause is read noise, so give read_noise or --read-noise, and leave the negative counts in",
    "noise-correlated": "the finest noise has {gain:.2g} times Poisson's variance; the likely "
    "cause is correlated noise, from smoothing, resampling or a scintillator, or else a wrong "
    "gain; bin the raw counts, and do not interpolate them",
    "noise-level": _noise_level,
    "psf-too-wide": "the counts hold finer detail than the PSF lets through; the likely cause is a "
    "wrong PSF that is too wide, so try a narrower one, and check its pixel size",
    "misfit": _misfit,
    "other-warning": "{text}",
}

NOTES: dict[str, Sentence] = {
    # The files.
    "alpha-dropped": "the alpha channel was left out",
    "files-left-out": "{count} files were left out as previews or earlier results: {names:, |}",
    "tilt-axis": "the views were read with their tilt axis at {degrees:g} degrees from y, as the "
    "file's header says; --axes overrides this",
    "events-binned": "{events} events were binned by {side} sky pixels; FILE:bin=N sets that",
    "colour-axis": "the last axis, of {size}, was taken as colour; --axes overrides this",
    "matlab-frames": "the MATLAB array was read with its frames last; --axes overrides this",
    "matlab-sinogram": "the MATLAB array was read as (detectors, views)",
    "transposed": "the sinogram was read as (detectors, views)",
    "projections": "the counts were read as projections: (views, rows, detectors)",
    "voxel-size": "TV uses the file's voxel size, {spacing: x |g}",
    # The PSF.
    "psf-pedestal": "the PSF sat on a pedestal of {level:.4g}, which was taken off with the noise "
    "round it",
    "psf-resampled": _PSF_PIXELS + ", so it was resampled",
    "psf-centred": "the PSF was ({shift:, |.1f}) pixels off its centre, and was centred",
    "psf-cropped": "the PSF was cropped to ({shape:, |d}) to fit the data, and kept {kept:.1%} of "
    "its light",
    "psf-depth-cropped": "the PSF was cropped to the {planes} planes of the data",
    "psf-grid": "the PSF was read as a grid of ({grid:, |d}) PSFs, each of ({shape:, |d}) pixels",
    "psf-scaled": "the PSF summed to {total:g}, and was scaled to sum 1",
    "psf-widefield": "a widefield PSF " + _COMPUTED,
    "psf-multiphoton": "a multiphoton PSF, of {photons} photons at {excitation:.0f} nm, "
    + _COMPUTED,
    "psf-confocal": "a confocal PSF with a pinhole of {pinhole:g} Airy units " + _COMPUTED,
    # The camera.
    "noise-fitted": "the noise is that of a gain of {gain:.4g}, an offset of {offset:.5g} and a "
    "read noise of {read_noise:.2g} photons",
    "noise-binned": "the finest detail holds no noise, as after demosaicing or upsampling, so the "
    "noise was measured on sums of {side} x {side} pixels",
    "camera-per-file": "the files differ in their noise, so each has a camera of its own",
    "colour-mosaic": "the frames are colour mosaics, and were restored as four planes each",
    "masked-blank": "{count} pixels were left out because they are no measurements: fill values, "
    "margins, gaps, or cold or hot lines",
    "masked-spikes": "{count} pixels were left out because they are sharper than light can be, as "
    "hot pixels, dead pixels and cosmic rays are",
    "bright-sources": "{count} bright point sources were fitted apart from the rest",
    "noise-whitened": "the noise was whitened, as neighbours correlate by "
    "{correlation: down and |.2f} across",
    "line-noise": "each {kind} has an offset of its own, of about {size:.2g} photons, which was "
    "taken out",
    "gain-estimated": "the gain was estimated from the {origin} as {gain:.4g}",
    "gain-from-flats": "the flats and the data are in camera units, with a gain of {gain:.3g}",
    "read-noise-estimated": "the read noise was estimated from the {origin} as {read_noise:.3g} "
    "photons",
    # The scan.
    "parallel-beam": "with no --geometry, the beam is parallel and the result is attenuation per "
    "pixel",
    "logged": "the values were taken as -log(counts / flux), for a flux of {flux:.4g}",
    "flux-from-air": "with no flats, the flux comes from the columns that see only air: {flux:.5g}",
    "flux-in-camera-units": "--flux looks like camera units, and not photons, so it was divided by "
    "the gain, {gain:.4g}",
    "binned": "the detector's cells were summed by {factor}; notes on dead columns, margins and "
    "slices count the larger cells and pixels",
    "axis-found": "the rotation axis was found at column {column:g}",
    "stage-moved": "the stage was moved, and not the detector: axis_offset is {offset:g}",
    "blank-views": "{count} blank views were masked: {places:, |d}",
    "dead-columns": "{count} dead columns were masked: {places:, |d}",
    "erratic-columns": "{count} erratic columns were masked: {places:, |d}",
    "dead-rows": "{count} detector rows hold no counts, and were masked",
    "volume-lengthened": "the object goes on beyond the volume, so {below} more slices were solved "
    "below it and {above} above",
    "tilt-found": "the rotation axis leans by {degrees:.3g} degrees on the detector",
    "hardening-found": "the beam hardening was found to be {hardening:.3g}",
    "scatter-found": "{scatter:.1%} of the counts in air were taken for scatter or an offset",
    "gain-from-views": "the values are not photon counts: their noise shows a gain of {gain:.3g}",
    "scanner-file": "the geometry comes from {name}, in millimetres",
    "outliers-masked": "{count} outlying pixels were masked",
    "image-widened": "the object is wider than the image, so {margin} more pixels were solved "
    "round it",
    "stripes": "stripes were taken out, from noisy flats or uneven columns: the gains scatter by "
    "{scatter:.1%}, and by {largest:.1%} at most",
    "rings-kept": "what is alike on both sides of the axis was kept as rings of the object, since "
    "it scatters by {mirrored:.1%} and the stripes by only {size:.1%}",
    "flicker": "the beam flickers by {size:.1%}, which was taken out",
    "beam-drift": "by the columns that see only air, the beam went from {first:.3g} to {last:.3g} "
    "times the flux given",
    "beam-level": "by the columns that see only air, the beam was {level:.3g} times the flux given",
    "mu-by-held-out-views": "mu was set by held-out views, and no mu leaves a white residual, as "
    "is usual for a measured scan or a high flux",
    # The solve.
    "pooled": "each slice was joined by up to {reach} on either side along {axis}, where they "
    "agree; --independent keeps them apart",
    "adapted": "the network was adapted to these counts, for {steps} steps",
    "not-adapted": "{steps} steps of adapting did not improve the network, so it was left as it is",
    "prior-chosen": _prior_chosen,
    "flat": _FLAT,
    "mu-by-risk": "with no blur, mu was set by the estimated error, at {ratio:.2g} times the "
    "whitest",
    "debiased": "debias changed the total by {change:+.1%}, to keep the counts",
    "debias-skipped": "debias was left out, as this image is not proportional to the counts",
    "step-skipped": "{step} was left out, because {reason}",
    "tiled": "to stay within the memory limit, it was solved in {tiles: x |d} overlapping tiles",
    "slabs": "to stay within the memory limit, it was solved in {slabs} slabs",
    "mu-from-slab": "mu and the model's checks rest on the slices {first} to {last}",
    "mu-from-patches": "mu and the model's checks rest on scattered patches, {share:.0%} of the "
    "whole",
    "resumed": "resumed with {finished} of {total} {pieces} finished",
    "other-note": "{text}",
}


class _Formatter(string.Formatter):
    """A list's format is SEPARATOR|FORMAT."""

    def format_field(self, value: Any, format_spec: str) -> str:
        if not isinstance(value, list):
            return format(value, format_spec)
        separator, each = format_spec.split("|")
        listed = [format(item, each) for item in value[:_MOST_LISTED]]
        return separator.join(listed + ["..."] * (len(value) > _MOST_LISTED))


def sentence(code: str, values: dict[str, Any]) -> str:
    form = WARNINGS.get(code) or NOTES[code]
    return form(**values) if callable(form) else _Formatter().format(form, **values)
