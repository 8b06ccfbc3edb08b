"""The start, the penalties and the last step under which the stored layers gave their images.

A few steps depend on them, so with these a stored layer must give its image to the last digits.
"""

import torch

from torchpwp._backend.batches import sample_mean
from torchpwp.solvers import assembly, splitting
from torchpwp.solvers.network import scanned, unrolled
from torchpwp.solvers.start import Starter

EXPONENTS = (-0.5, -0.75, -0.12, -0.6), (-0.23, 0.47, -0.75, -1.1), (0.8, 0.18, -0.65, -1.8)


def penalties(problem, mu):
    likelihood, noise = problem.likelihood, problem.noise
    pull, brightness = (mu / noise).clamp(3e-3, 300), (problem.level / noise + 0.01).clamp_max(30)
    basis = problem.basis
    physics = problem.operator, likelihood, problem.operator_majorant
    low_pass = torch.tensor((1 + sum(axis**2 for axis in basis.frequencies())) ** -3.0).to(noise)
    smooth = basis.filter(Starter(basis, None, True).first_images(*physics)[1], low_pass)
    energy = sum(sample_mean(smooth.diff(dim=dim) ** 2) for dim in range(1, smooth.ndim))
    edges = (energy / noise**2 + 1e-4).sqrt()
    factors, peaks = (0.25, 1.2, 1.5), torch.ones_like(noise)
    if likelihood.linear:
        square = likelihood.mean(likelihood.counts * (likelihood.counts - 1))
        factors, peaks = (0.4, 5.8, 2.9), (square / likelihood.mean_count() ** 2).clamp(1, 300)
    rows = zip(factors, EXPONENTS, (peaks, 1 + peaks / 4, 1 + peaks / 10), strict=True)
    prior, data, positivity = (
        factor * pull**a * edges**b * brightness**c * peaked**d
        for factor, (a, b, c, d), peaked in rows
    )
    return splitting.Penalties(
        problem.regularizer.penalty(prior / noise),
        data * mu * problem.curvature,
        positivity / noise,
    )


def use(monkeypatch):
    monkeypatch.setattr(splitting, "balanced", penalties)
    monkeypatch.setattr(
        assembly, "Starter", lambda basis, inverse, _: Starter(basis, inverse, True)
    )
    monkeypatch.setattr(scanned, "_START_ITERATIONS", 20)
    monkeypatch.setattr(unrolled, "levelled", lambda operator, likelihood, x, periodic: x)
