"""Frames and slices that help each other."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage, signal

import torchpwp as pwp
from experiments import stacks
from experiments.clean_scans import Ellipse, picture, sinogram
from experiments.random_cameras import snr
from torchpwp._app.cli.main import main
from torchpwp._app.inputs.measurement import Sample
from torchpwp._app.partition import Slices
from torchpwp._app.pooling import Pooling, pooled


def drawn(draw, frames=10, side=48):
    rng = np.random.default_rng(0)
    truth = draw(rng)[:frames, :side, :side]
    return rng.poisson(truth), truth


def unrelated(rng):
    return 8.0 * (ndimage.gaussian_filter(rng.normal(size=(10, 48, 48)), (0, 3, 3)) > 0) + 1


def restored(counts, axes="TYX", **options):
    return pwp.restore(counts, axes=axes, prior="network", calibrate=False, **options)


@pytest.mark.parametrize(
    ("draw", "axes", "least"),
    [
        (stacks.firing, "TYX", 1.5),
        (stacks.panning, "TYX", 1.0),
        (stacks.fibres, "ZYX", 0.7),
        (stacks.swimming, "TYX", -0.1),
        (unrelated, "TYX", -0.1),
    ],
)
def test_neighbours_help_or_stay_apart(draw, axes, least):
    counts, truth = drawn(draw)
    alone, together = (restored(counts, axes, independent=apart) for apart in (True, False))
    assert snr(together.image, truth) > snr(alone.image, truth) + least
    assert "pooled" not in [found.code for found in alone.diagnostics]


def test_the_ways_are_tried_with_the_network_that_will_run():
    counts, network, seen = drawn(stacks.firing, 3, 32)[0], pwp.Network((4, 8), 1), []
    network.register_forward_hook(lambda *_: seen.append(1))
    calls = []
    for apart in True, False:
        pwp.restore(counts, axes="TYX", prior=network, calibrate=False, independent=apart)
        calls.append(len(seen) - sum(calls))
    assert calls[1] > calls[0] > 0


def test_a_flash_keeps_its_height_and_its_frame():
    truth = np.repeat(2 + drawn(stacks.firing)[1][:1], 9, 0)
    truth[5, 16:28, 16:28] += 5
    result = restored(np.random.default_rng(0).poisson(truth))
    change = (result.image - truth[0])[:, 16:28, 16:28].mean((1, 2)) / 5
    assert "pooled" in [found.code for found in result.diagnostics]
    np.testing.assert_allclose(change, np.eye(9)[5], atol=0.15)


def test_pooled_counts_are_poisson_and_fill_a_hole():
    def frame(exposure, mask=None):
        counts = torch.normal(torch.poisson(torch.full((128, 128), 6.0 * exposure + 1)), 2)
        return Sample(
            counts, torch.tensor(exposure), torch.tensor(1.0), mask, torch.tensor(2.0), []
        )

    others = [(1, frame(2.0)), (2, frame(0.5))]
    sample = pooled(frame(1.0, torch.rand(128, 128) > 0.3), others, Pooling(0, 2.0, None))
    rate = 6 * sample.scale + sample.background
    z = (sample.counts - rate) / (rate + sample.read_noise**2).sqrt()
    assert sample.mask is None
    assert (z.mean().item(), z.var().item()) == pytest.approx((0, 1), abs=0.04)


def test_a_resumed_movie_is_the_same(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", drawn(stacks.firing, 6, 32)[0])
    line, solve = "restore in.npy --prior network --no-calibrate -o out.npy", Slices.solve
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Slices, "solve", lambda *given: solve(*given) if given[1] < 3 else 1 / 0)
        main(line.split())
    main(line.split())
    whole = restored("in.npy")
    assert "pooled" in [found.code for found in whole.diagnostics]
    np.testing.assert_allclose(np.load("out.npy"), whole.image, atol=1e-4)


def test_neighbouring_slices_of_a_scan_help():
    scan = pwp.ParallelBeam((40, 40), np.arange(36) * math.pi / 36, 40)
    parts = [[Ellipse(0, 17, 17, 0, 0.03), Ellipse(5j, 6 - z / 4, 4, 0, 0.04)] for z in range(4)]
    lines = np.stack([sinogram(ellipses, scan) for ellipses in parts], 1)
    counts, truth = (
        np.random.default_rng(0).poisson(60 * np.exp(-lines)),
        np.stack([picture(p, 40) for p in parts]),
    )
    given = {"geometry": scan, "flux": 60, "prior": "network", "calibrate": False}
    alone, together = (pwp.ct(counts, independent=apart, **given).image for apart in (True, False))
    assert snr(together, truth) > snr(alone, truth) + 1


def test_the_network_deconvolves_a_volume():
    psf, truth = pwp.gaussian_psf((7, 5, 5), (1.5, 1, 1)), 2 * drawn(stacks.fibres, 16, 32)[1]
    counts, model = (
        np.random.default_rng(0).poisson(ndimage.convolve(truth, psf)),
        pwp.Emission(pwp.Blur(psf)),
    )
    tv, ours = (pwp.reconstruct(counts, model, p).image.numpy() for p in ("tv", "network"))
    assert snr(ours, truth) > snr(tv, truth) + 0.5


def test_light_from_above_a_widefield_stack_is_no_object():
    z, y, x = np.mgrid[-8:9, -9:10, -9:10]
    psf = np.exp(-(y**2 + x**2) / (2 + 0.4 * z**2)) / (2 + 0.4 * z**2)
    scene = np.zeros((16, 24, 24))
    scene[1, 12, 12] = 1e5
    haze = signal.fftconvolve(scene, psf / psf.sum(), "same")[4:12].clip(0)
    counts = np.random.default_rng(0).poisson(haze + 0.2)
    image = pwp.restore(counts, psf=psf, background=0.2, mu=30).image
    assert image.shape == counts.shape
    assert image.sum() < 0.15 * haze.sum()


def test_cropping_a_deep_psf_keeps_the_flux():
    psf, scene = pwp.gaussian_psf((21, 5, 5), (3, 1, 1)).numpy(), np.zeros((21, 16, 16))
    scene[10, 8, 8] = 1e5
    counts = np.random.default_rng(0).poisson(signal.fftconvolve(scene, psf, "same")[7:14].clip(0))
    assert counts.sum() < 0.8e5
    assert pwp.restore(counts, prior="tv", psf=psf).image.sum() == pytest.approx(1e5, rel=0.05)
