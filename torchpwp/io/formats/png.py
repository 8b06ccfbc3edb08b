"""PNG, through libpng: Pillow would cut 16-bit colour to 8 bits."""

from __future__ import annotations

import contextlib
import functools
import struct
from pathlib import Path

import imagecodecs
import numpy as np

from torchpwp._backend.diagnostic import finding
from torchpwp.io.source import Source

_COLOUR, _ALPHA = 2, 4  # Bits of the header's colour type.


def read(path: Path, name: str | None, files: contextlib.ExitStack) -> Source:
    """Open a PNG file, without its alpha channel."""
    with path.open("rb") as file:
        header = file.read(26)
    if len(header) < 26 or not header.startswith(b"\x89PNG\r\n\x1a\n"):
        raise ValueError("it is not a PNG file")
    width, height, depth, kind = struct.unpack(">IIBB", header[16:])

    @functools.cache
    def load() -> np.ndarray:
        pixels = imagecodecs.png_decode(path.read_bytes()).reshape(height, width, -1)
        if kind & _COLOUR:
            return pixels[..., :3]
        stretch = 255 // (2**depth - 1) if depth < 8 else 1  # libpng's, to fill 8 bits.
        return pixels[..., 0] // stretch

    return Source(
        (height, width, 3) if kind & _COLOUR else (height, width),
        np.dtype(np.uint16 if depth == 16 else np.uint8),
        lambda index: load()[index],
        axes="YXS" if kind & _COLOUR else "YX",
        streams=False,
        notes=(finding("alpha-dropped"),) if kind & _ALPHA else (),
    )
