"""The other ways to do the job, set up on our geometries."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch

import torchpwp as pwp
from experiments import cases


def astra_pair(scan: pwp.FanBeam) -> Callable[[], object]:
    """A projection and a back-projection with ASTRA's CPU projector, which uses one thread."""
    import astra

    height, width = scan.image_shape
    x, y = width * scan.pixel_size / 2, height * scan.pixel_size / 2
    rays = astra.create_proj_geom(
        "fanflat",
        scan.detector_size,
        scan.detectors,
        np.array(scan.angles),
        scan.source_distance,
        scan.detector_distance,
    )
    if scan.detector_offset:
        rays = astra.geom_postalignment(rays, scan.detector_offset)
    volume = astra.create_vol_geom(height, width, -x, x, -y, y)
    operator = astra.OpTomo(astra.create_projector("line_fanflat", rays, volume))
    image = np.ones(scan.image_shape, np.float32)
    return lambda: operator.BP(operator.FP(image))


def deepinv_pair(scan: pwp.FanBeam) -> Callable[[], object] | None:
    try:
        from deepinv.physics import Tomography
    except ImportError:
        return None
    physics = Tomography(
        angles=torch.tensor(scan.angles).rad2deg(),
        img_width=scan.image_shape[0],
        fan_beam=True,
        normalize=False,
        fan_parameters={
            "pixel_spacing": scan.pixel_size,
            "source_radius": scan.source_distance,
            "detector_radius": scan.detector_distance,
            "n_detector_pixels": scan.detectors,
            "detector_spacing": scan.detector_size,
        },
    )
    image = torch.ones(1, 1, *scan.image_shape)
    return lambda: physics.A_adjoint(physics.A(image))


def linearized_iterations(case: cases.Case, mu: float, most: int = 2000) -> dict[str, float]:
    """The fewest scalar linearized steps, over β, that get as close as our default solve.

    They run on our projector and with our relaxation and start, which can only help the paper.
    """
    ours = pwp.ADMM(case.model).solve(case.counts, mu)
    limit = pwp.ADMM(case.model).solve(case.counts, mu, tol=0, max_iterations=600, state=ours.state)
    goal = (ours.image - limit.image).norm()
    best = {"iterations": most, "beta": 0.0, "error": float(goal / limit.image.norm())}
    for beta in 10.0, 3.0, 30.0, 1.0, 100.0:
        layer, state = pwp.ADMM(case.model, update="linearized", beta=beta), None
        for done in range(25, int(best["iterations"]), 25):
            solution = layer.solve(case.counts, mu, tol=0, max_iterations=25, state=state)
            state = solution.state
            if (solution.image - limit.image).norm() <= goal:
                best.update(iterations=done, beta=beta)
                break
    return best


def anscombe_bm3d(counts: torch.Tensor) -> torch.Tensor:
    """With the closed form of the unbiased inverse (Mäkitalo and Foi, 2011)."""
    import bm3d

    root = 1.5**0.5
    d = bm3d.bm3d(2 * np.sqrt(counts.numpy() + 3 / 8), 1.0).clip(root)
    return torch.tensor(
        d**2 / 4 + root / 4 / d - 11 / 8 / d**2 + 5 / 8 * root / d**3 - 1 / 8
    ).float()


def best_richardson_lucy(case: cases.Case) -> torch.Tensor:
    """Under the true model, and stopped with the truth in hand."""
    model, image = case.model, torch.full_like(case.truth, float(case.counts.mean()))
    seen, best = model.operator.adjoint(torch.ones_like(case.counts)), image
    for _ in range(60):
        image = image * model.operator.adjoint(case.counts / model(image).clamp_min(1e-9)) / seen
        best = max(best, image, key=lambda x: cases.snr(x, case.truth))
    return best


def line_integrals(case: cases.Case) -> torch.Tensor:
    return -torch.log(case.counts.clamp_min(0.5) / case.model.flux)


def best_svmbir(case: cases.Case) -> torch.Tensor:
    """A parallel beam, with transmission weights, at the best of several sharpnesses."""
    import svmbir

    scan, sinogram = case.model.operator.geometry, line_integrals(case).numpy()[:, None]
    images = (
        svmbir.recon(
            sinogram,
            -np.array(scan.angles) - np.pi / 2,
            weights=case.counts.numpy()[:, None] / float(case.model.flux),
            num_rows=scan.image_shape[0],
            num_cols=scan.image_shape[1],
            delta_channel=scan.detector_size,
            delta_pixel=scan.pixel_size,
            sharpness=sharpness,
            verbose=0,
        )[0]
        for sharpness in (-3, -2, -1, 0, 1)
    )
    return max((torch.tensor(image) for image in images), key=lambda x: cases.snr(x, case.truth))
