"""Put finished slices together into the image, the JSON report and the figure."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchpwp as pwp
from torchpwp._core.batches import middle_plane
from torchpwp._core.messages import gathered
from torchpwp._display.figure import draw
from torchpwp._instruments.measurement import Measurement
from torchpwp._instruments.parts import Parts, PartsInMemory
from torchpwp._instruments.settings import Settings, output_paths
from torchpwp._instruments.stack import Stack
from torchpwp._io.arrays import check_writable_type, write_array
from torchpwp._io.atomic import check_outputs, replacing
from torchpwp._io.source import Metadata, Result

FORMAT_VERSION = 1


def part(
    selection: pwp.Selection, warnings: list[str], *, drawn: bool
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    tensors = {"image": selection.image}
    if drawn:
        tensors |= {name: middle_plane(getattr(selection, name)) for name in ("counts", "residual")}
    facts = {
        name: getattr(selection, name).tolist() for name in ("mu", "mus", "scores", "converged")
    }
    return tensors, facts | {
        "warnings": warnings,
        "notes": selection.notes,
    }


class Finished:
    """A job whose slices are all done. It reads them from `parts` only as they are needed."""

    def __init__(
        self,
        settings: Settings,
        measurement: Measurement,
        operator: pwp.LinearOperator,
        parts: Parts | PartsInMemory,
        notes: list[str],
        warnings: list[str],
        prior: str,
    ) -> None:
        self._settings, self._operator, self._parts = settings, operator, parts
        self._stack = stack = measurement.stack
        slices = [parts.load(index)[1] for index in range(len(stack))]
        result = self.result()
        warnings = warnings + gathered([own["warnings"] for own in slices], (len(slices),), "slice")
        notes = notes + gathered([own.get("notes", []) for own in slices], (len(slices),), "slice")
        self.facts: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "version": pwp.__version__,
            "mu": np.reshape([own["mu"] for own in slices], stack.leading).tolist(),
            "prior": prior,
            "criterion": settings.criterion,
            "converged": all(own["converged"] for own in slices),
            "warnings": warnings,
            "notes": notes,
            "curve": {
                k: [own[k] for own in slices] if stack.leading else slices[0][k]
                for k in ("mus", "scores")
            },
            "gain": measurement.camera.typical_gain,
            "read_noise": measurement.camera.typical_read_noise,
            "pixel_size": {**result.metadata.spacing, "unit": result.metadata.unit},
            "settings": settings.as_json(),
        }
        if isinstance(operator, pwp.Radon):
            self.facts["center"] = (
                operator.geometry.detectors - 1
            ) / 2 - operator.geometry.detector_offset

    def result(self) -> Result:
        return _result(self._stack, self._operator, self._parts)

    def figure(self) -> Figure:
        count = len(self._stack)
        shown, own = self._parts.load(count // 2)
        title = self._settings.counts.path.name.encode(errors="replace").decode()
        return draw(
            shown["counts"],
            shown["image"],
            shown["residual"],
            torch.tensor(own["mus"]),
            torch.tensor(own["scores"]),
            mu=own["mu"],
            criterion=self._settings.criterion,
            title=title + f", slice {count // 2}" * (count > 1),
        )

    def save(self, output: Path, *, force: bool) -> None:
        check_writable_type(output)
        check_outputs(output_paths(output), self._settings.inputs(), force=force)
        with replacing(*output_paths(output)) as (text, picture, image):
            text.write_text(json.dumps(self.facts, indent=2) + "\n")
            self.figure().savefig(picture, format="png")
            write_array(output, image, self.result())


def _result(stack: Stack, operator: pwp.LinearOperator, parts: Parts | PartsInMemory) -> Result:
    def image(index: int) -> np.ndarray:
        return parts.load(index)[0]["image"].numpy()

    if not isinstance(operator, pwp.Radon):
        return Result(stack.source.shape, stack.axes, stack.blocks(image), stack.source.metadata)
    geometry = operator.geometry
    axes = "ZYX" if len(stack.leading) == 1 else "Q" * len(stack.leading) + "YX"
    metadata = Metadata(dict.fromkeys("YX", geometry.pixel_size))
    return Result(
        (*stack.leading, *geometry.image_shape), axes, map(image, range(len(stack))), metadata
    )
