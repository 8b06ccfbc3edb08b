"""The figure of one selection. It needs no display, and leaves pyplot's state alone."""

from __future__ import annotations

import io
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchpwp._backend.batches import middle_plane
from torchpwp.criteria.whiteness import autocorrelation

_LAGS_SHOWN = 20
_PIXELS_SHOWN = 1024  # Along an axis.


class _Figure(Figure):
    """A figure that a notebook can show without pyplot."""

    def _repr_png_(self) -> bytes:
        """Notebooks show a plain `Figure` only once pyplot has been set up."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def draw(
    counts: Tensor,
    image: Tensor,
    residual: Tensor,
    mus: Tensor,
    scores: Tensor,
    *,
    mu: float,
    criterion: str,
    title: str,
    noise: dict[str, Any] | None = None,
    error: Tensor | None = None,
) -> Figure:
    """Draw the counts, the image, the scores against μ and the residual's autocorrelation.

    `noise` is a camera's entry in the report.
    """
    measured = bool(noise and noise.get("means"))
    figure = _Figure(figsize=(12, 7.5))
    # Fixed margins, as a computed layout draws everything twice.
    margins = {"left": 0.06, "right": 0.97, "bottom": 0.07, "top": 0.91}
    margins |= {"wspace": 0.6, "hspace": 0.25}
    margins["wspace"] += 0.4 * measured
    layout = "AAABBBFF;CCDDEEGG" if measured else "AAABBB;CCDDEE"
    if error is not None:
        layout = layout.replace("AAABBB", "AABBHH")
    axes = figure.subplot_mosaic(layout, height_ratios=(5, 3), gridspec_kw=margins)
    if noise and measured:
        _draw_noise(axes["F"], axes["G"], noise)
    if title:
        figure.suptitle(title, parse_math=False)
    _show(axes["A"], counts, "Counts", cmap="gray")
    _show(axes["B"], image, f"Result, μ = {mu:.3g}", cmap="gray")
    if error is not None:
        _show(axes["H"], error, "Expected error", cmap="magma", vmin=0)

    curve = axes["C"]
    curve.semilogx(mus.numpy(), scores.numpy(), "o-", markersize=4)
    curve.axvline(mu, color="tab:red", linestyle="--")
    if criterion in ("adp", "nedp"):
        curve.axhline(0, color="gray", linewidth=0.8)
    if scores.min() > 0 and scores.max() > 5 * scores.min():
        curve.set_yscale("log")
    curve.tick_params(axis="x", which="minor", labelbottom=False)
    if mus.max() < 30 * mus.min():  # It may hold no power of ten.
        ticks = sorted({float(mus.min()), float((mus.min() * mus.max()).sqrt()), float(mus.max())})
        curve.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    curve.set(xlabel="μ")
    curve.set_title("Whiteness W(μ)" if criterion == "whiteness" else criterion, parse_math=False)

    _show(axes["D"], residual, "Standardized residual", cmap="RdBu_r", vmin=-3, vmax=3)
    middle = middle_plane(residual)
    crop = (slice(max(0, (n - _PIXELS_SHOWN) // 2), (n + _PIXELS_SHOWN) // 2) for n in middle.shape)
    middle = middle[tuple(crop)]
    lags = autocorrelation(middle, 2)
    rows, columns = (min(size // 2, _LAGS_SHOWN) for size in lags.shape)
    near = lags[lags.shape[0] // 2 - rows :, lags.shape[1] // 2 - columns :]
    limit = max(5 / middle.numel() ** 0.5, 0.02)
    _show(
        axes["E"],
        near[: 2 * rows + 1, : 2 * columns + 1],
        "Residual autocorrelation",
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        extent=(-columns - 0.5, columns + 0.5, rows + 0.5, -rows - 0.5),
    )
    return figure


def _draw_noise(transfer: Axes, correlation: Axes, noise: dict[str, Any]) -> None:
    """Plot a camera's variance against its mean, and its noise's correlation against the lag."""
    transfer.plot(noise["means"], noise["variances"], "o", markersize=4, label="finest detail")
    transfer.plot(noise["means"], noise["fitted_variances"], label="noise")
    title = "Gain {gain:.3g}, offset {offset:.4g},\nread noise {read_noise:.2g}".format(**noise)
    transfer.set(xlabel="Mean, in camera units", ylabel="Variance", title=title, ylim=(0, None))
    transfer.legend()
    for (direction, values), style in zip(noise["correlation"].items(), ("o-", "x--"), strict=True):
        correlation.plot(values, style, label=direction)
    correlation.set(xlabel="Lag, in pixels", xticks=range(len(values)), title="Noise correlation")
    correlation.legend()


def _show(axes: Axes, values: Tensor, title: str, **style: Any) -> None:
    """Draw the middle plane of `values`, with a title and a colour bar."""
    plane = middle_plane(values).numpy()
    style.setdefault("extent", (-0.5, plane.shape[1] - 0.5, plane.shape[0] - 0.5, -0.5))
    plane = plane[tuple(slice(None, None, math.ceil(size / _PIXELS_SHOWN)) for size in plane.shape)]
    # A few hot pixels must not leave the rest black.
    brightest = np.quantile(plane, 0.999)
    style.setdefault("vmax", brightest if brightest > plane.min() else None)
    style["aspect"] = "equal" if max(plane.shape) <= 2 * min(plane.shape) else "auto"
    picture = axes.imshow(plane, **style)
    axes.set_title(title)
    axes.figure.colorbar(picture, ax=axes, shrink=0.8)
