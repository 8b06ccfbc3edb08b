"""From camera units to photon counts."""

from __future__ import annotations

import numpy as np

from torchpwp._io.source import Source

_BLOCK = 16


def mean_frame(frames: Source, axis: int) -> np.ndarray:
    total = sum(_frame(frames, axis, number) for number in range(frames.shape[axis]))
    return np.expand_dims(total / frames.shape[axis], axis)


def _frame(frames: Source, axis: int, number: int) -> np.ndarray:
    index = tuple(number if a == axis else slice(None) for a in range(len(frames.shape)))
    return frames.read(index).astype(float)


def gain_from_flats(flats: Source, axis: int, offset: np.ndarray | float) -> float:
    """Variance over mean, from differences of successive frames.

    Differencing neighbouring pixels too removes the flicker of the beam.
    """
    variance = signal = 0.0
    for number in range(1, min(flats.shape[axis], 21)):
        first, second = (
            np.expand_dims(_frame(flats, axis, n), axis) - offset for n in (number - 1, number)
        )
        change, total = second - first * np.nansum(second) / np.nansum(first), second + first
        # Two pixels apart, since a scintillator shares light between neighbours.
        variance += np.nansum((change[..., 2:] - change[..., :-2]) ** 2)
        signal += np.nansum(total[..., 2:] + total[..., :-2])
    return _checked(variance / signal if signal > 0 else 0.0, "the flats")


def gain_from_data(signal: np.ndarray) -> float:
    """Variance over mean at the finest scale, in the typical block. `signal` has no offset."""
    rough = np.diff(np.diff(signal, 2, -1), 2, -2) ** 2 / 36
    level = signal[..., 1:-1, 1:-1]
    side = min(_BLOCK, *level.shape[-2:])
    if side < 4:
        return _checked(0.0, "so small an image")
    rows, columns = (size // side for size in level.shape[-2:])

    def by_block(values: np.ndarray) -> np.ndarray:
        cut = values[..., : rows * side, : columns * side]
        return cut.reshape(-1, rows, side, columns, side).mean((2, 4)).ravel()

    rough, level = by_block(rough), by_block(level)
    usable = (rough > 0) & (level > 0)
    # The darkest blocks hold too few photons, and suffer most from an error in the offset.
    usable &= level >= 0.2 * level[usable].mean() if usable.any() else False
    return _checked(
        float(np.median(rough[usable] / level[usable])) if usable.any() else 0.0, "the data"
    )


def _checked(gain: float, origin: str) -> float:
    if not gain > 0:
        raise ValueError(
            f"cannot estimate the gain from {origin}, which show no noise; give --gain"
        )
    return float(gain)


def suspicions(raw: np.ndarray, counts: np.ndarray, flux: np.ndarray | None) -> list[str]:
    """Reasons to think that these are not photon counts. Both hold only the pixels in use."""
    if raw.size == 0:
        return []
    found, top = [], raw.max()
    fractional = np.mean(np.abs(counts - np.round(counts)) > 1e-3) > 0.25 and raw.dtype.kind == "f"
    if fractional and flux is not None and counts.max() < min(20, 0.3 * np.median(flux)):
        found.append(
            "the values are small fractions far below the flux: they look already log-transformed, "
            "or scaled to [0, 1], but the raw counts are needed"
        )
    elif fractional and counts.max() <= 1.0001:
        found.append("the values look scaled to [0, 1], not like photon counts; give --gain")
    elif fractional and counts.max() < 15 and np.std(counts) ** 2 < 0.5 * np.mean(counts):
        found.append(
            "the values are small, smooth fractions: they look log-transformed or rescaled"
        )
    at_top = int((raw == top).sum())
    ceiling = raw.dtype.kind in "iu" and top == np.iinfo(raw.dtype).max
    piled_up = (
        top >= 255
        and at_top >= 5
        and 5 * np.sum((raw >= top - 3) & (raw < top)) < at_top < raw.size
    )
    if ceiling or piled_up:
        found.append(
            f"{at_top} pixels are clipped at {top:g} and look saturated; "
            f"--saturation {top:g} leaves them out"
        )
    return found
