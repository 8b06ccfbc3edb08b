"""`restore` and the command under a grid of PSFs."""

import numpy as np
import pytest
import tifffile
import torch

import torchpwp as pwp
from tests import problems
from tests.app.test_operators import codes, counts_of, distance, within

SIGMAS = torch.tensor([[0.7, 1.0, 1.4, 2.0], [1.0, 1.2, 1.6, 2.2]])
GRID = torch.stack([pwp.gaussian_psf(17, sigma) for sigma in SIGMAS.flatten()]).view(2, 4, 17, 17)
BLUR = pwp.VaryingBlur(GRID)
PLAIN = {"mu": 3, "calibrate": False}


def expected(counts, blur=BLUR):
    return pwp.reconstruct(counts, pwp.Emission(blur), mu=3, debias=True).image


def test_the_command_cleans_each_bead_of_a_grid(command):
    counts = counts_of(BLUR, (40, 48))
    beads = np.pad(GRID.numpy(), [(0, 0), (0, 0), (4, 4), (4, 4)])
    beads[1, 2] = np.roll(beads[1, 2], (2, -1), (0, 1))
    beads = 100 + beads * np.random.default_rng(0).uniform(1e4, 5e4, (2, 4, 1, 1))
    tifffile.imwrite("beads.tif", beads.astype("f4"), photometric="minisblack")
    np.save("in.npy", counts)
    command("restore in.npy --psf beads.tif --mu 3 --no-calibrate -o out.npy")
    assert distance(np.load("out.npy"), expected(counts)) < 3e-3


@pytest.mark.parametrize(
    ("shape", "axes", "grid"),
    [
        ((2, 24, 24), None, GRID),
        ((2, 24, 24), "CYX", GRID),
        ((2, 24, 24), "ZYX", GRID[None, :, :, None]),
        ((24, 24), None, GRID[:1]),
    ],
)
def test_a_grid_is_told_from_the_psfs_of_channels(shape, axes, grid):
    blur = pwp.VaryingBlur(grid.reshape(-1, 4, 17, 17))
    counts = counts_of(blur, shape)
    result = pwp.restore(counts, psf=grid, axes=axes, **PLAIN)
    assert "psf-grid" in codes(result)
    assert distance(result.image, expected(counts, blur)) < 3e-3


def test_debiased_tiles_equal_the_whole():
    counts = counts_of(BLUR, (96, 256))
    tiled = pwp.restore(counts, psf=GRID, max_memory=within(6), **PLAIN)
    assert "tiled" in codes(tiled)
    assert distance(tiled.image, expected(counts)) < 1.5e-3


def test_a_hot_pixel_is_masked_and_a_star_in_the_sharp_corner_is_not():
    truth = torch.full((64, 64), 20.0)
    truth[3, 3] = 1e5
    counts = pwp.Emission(BLUR).sample(truth)
    counts[40, 40] = 5000
    result = pwp.restore(counts, psf=GRID, prior="mlem", max_iterations=20)
    assert [d.values["count"] for d in result.diagnostics if d.code == "masked-spikes"] == [1]


def test_the_grid_stays_on_a_stack_that_gets_planes_beyond_its_ends():
    def hazy(sigma):
        return torch.stack([pwp.gaussian_psf(9, sigma + 0.4 * abs(z)) for z in range(-2, 3)]) / 5

    psfs = torch.stack([hazy(0.5), hazy(1.5)])[:, None, None]
    planes = torch.lerp(*psfs, torch.linspace(-2 / 5, 7 / 5, 10).clamp(0, 1).view(-1, *[1] * 5))
    deeper = pwp.Emission(
        pwp.VaryingBlur(planes), mask=(torch.arange(10) - 4.5).abs().view(-1, 1, 1) < 3
    )
    counts = deeper.sample(30 * problems.camera(16).expand(10, 16, 16))
    result = pwp.restore(counts[2:-2], psf=psfs, debias=False, **PLAIN)
    assert distance(result.image, pwp.reconstruct(counts, deeper, mu=3).image[2:-2]) < 5e-3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"psf": GRID, "boundary": "periodic"}, "the edges reflect"),
        ({"psf": GRID.expand(3, *GRID.shape)}, r"a grid of PSFs is \(rows"),
        ({"psf": GRID * torch.arange(4)[:, None, None]}, r"index \(0, 0\) has no positive sum"),
    ],
)
def test_a_bad_grid_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        pwp.restore(np.ones((24, 24)), **given)
