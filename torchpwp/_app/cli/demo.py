"""The command `demo`: two simulated problems, from images that ship with scikit-image."""

from __future__ import annotations

import math
from pathlib import Path

import click
import skimage.data
import torch
from torch import Tensor

from torchpwp._app.cli.progress import progress_bar
from torchpwp._app.paths import check_outputs
from torchpwp._backend.devices import checked_device
from torchpwp.io.atomic import replacing
from torchpwp.models.emission import Emission
from torchpwp.models.transmission import Transmission
from torchpwp.operators.blur import Blur, gaussian_psf
from torchpwp.operators.tomography.geometry import ParallelBeam
from torchpwp.operators.tomography.radon import Radon
from torchpwp.reconstruction.api import reconstruct

_SIGNATURE = "torchpwp demo"


def run_demo(folder: Path, device_name: str, *, force: bool) -> None:
    """Deblur a photograph and reconstruct a CT slice, and save their figures in `folder`."""
    device = checked_device(device_name)
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / "deblurring.png", folder / "ct.png"]
    check_outputs([path for path in paths if not _is_demo_figure(path)], [], force=force)
    generator = torch.Generator().manual_seed(0)

    photo = 20 * _halved(torch.from_numpy(skimage.data.camera()) / 255).to(device)
    camera = Emission(Blur(gaussian_psf(7, 1.0)), background=0.1)
    counts = camera.sample(photo, generator)
    _solve("Deblurring", counts, camera, truth=photo, before=counts - 0.1, path=paths[0])

    phantom = _halved(torch.from_numpy(skimage.data.shepp_logan_phantom()).float()).to(device)
    angles = torch.arange(180) * math.pi / 180
    radon = Radon(ParallelBeam((200, 200), angles, 256, pixel_size=0.05, detector_size=0.05))
    scanner = Transmission(radon, flux=200.0)
    counts = scanner.sample(phantom, generator)
    fbp = radon.fbp(-torch.log(counts.clamp_min(0.5) / 200))
    _solve("CT", counts, scanner, truth=phantom, before=fbp, path=paths[1])


def _halved(image: Tensor) -> Tensor:
    """Return the image at half its size."""
    return torch.nn.functional.avg_pool2d(image[None], 2)[0]


def _is_demo_figure(path: Path) -> bool:
    """Look for the PNG text chunk that the demo writes just after the header."""
    try:
        with path.open("rb") as file:
            return f"tEXtSoftware\0{_SIGNATURE}".encode() in file.read(256)
    except OSError:
        return False


def _solve(
    name: str,
    counts: Tensor,
    model: Emission | Transmission,
    *,
    truth: Tensor,
    before: Tensor,
    path: Path,
) -> None:
    """Reconstruct by TV and by the network, print the SNRs, and save the figure."""
    with progress_bar(name) as bar:
        tv = reconstruct(counts, model, callback=bar.show)
        selection = reconstruct(counts, model, "network")
    snr = [
        20 * math.log10((truth - truth.mean()).norm() / (truth - image).norm())
        for image in (before, tv.image, selection.image)
    ]
    summary = (
        f"{name}: SNR {snr[0]:.1f} dB before, {snr[1]:.1f} dB after TV with mu = "
        f"{float(tv.mu):.3g}, and {snr[2]:.1f} dB after the network"
    )
    with replacing(path) as (partial,):
        selection.plot(title=summary).savefig(
            partial, format="png", metadata={"Software": _SIGNATURE}
        )
    click.echo(f"{summary}; figure in {path}")
    for warning in selection.warnings:
        click.echo(f"warning: {warning}", err=True)
