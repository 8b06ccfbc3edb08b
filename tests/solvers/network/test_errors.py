import numpy as np
import pytest
import tifffile
import torch

import torchpwp as pwp
from tests import problems
from torchpwp._app.cli.main import main


@pytest.mark.parametrize("prior", ["network", "tv"])
@pytest.mark.parametrize("problem", [problems.deblurring, problems.ct])
def test_the_stated_error_is_near_the_real_one(problem, prior):
    model, counts, truth = problem()
    result = pwp.reconstruct(counts, model, prior, errors=True)
    order = result.error.flatten().argsort()
    stated, real = (
        values.flatten()[order].view(2, -1).square().mean(1).sqrt()
        for values in (result.error, result.image - truth)
    )
    assert (real[1] / stated[1]).item() == pytest.approx(1.1, abs=0.5)
    assert real[1] > 1.5 * real[0]
    assert "Expected error" in [axes.get_title() for axes in result.plot().axes]


def test_errors_are_refused_where_they_are_not_known():
    model, counts, _ = problems.deblurring(size=16)
    assert pwp.reconstruct(counts, model, mu=1).error is None
    with pytest.raises(ValueError, match="not known under FilterBank"):
        pwp.reconstruct(counts, model, pwp.FilterBank(), errors=True)
    with pytest.raises(ValueError, match="only for 2-D"):
        pwp.reconstruct(torch.ones(4, 8, 8), pwp.Emission(pwp.Identity(ndim=3)), errors=True)


def test_the_command_writes_them_in_the_files_units(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = torch.poisson(30 * problems.camera().expand(2, -1, -1)).numpy()
    np.save("in.npy", 100 + 7 * counts)
    pwp.Camera(7, 100).save("camera.safetensors")
    main(
        [
            "restore",
            "in.npy",
            "--camera",
            "camera.safetensors",
            "--prior",
            "network",
            "--errors",
            "-o",
            "a.ome.tif",
        ]
    )
    plain = pwp.restore(counts, prior="network", calibrate=False, errors=True)
    np.testing.assert_allclose(tifffile.imread("a-errors.ome.tif"), 7 * plain.error, rtol=1e-2)


def test_errors_are_stated_under_a_blur_that_varies():
    psfs = torch.stack([pwp.gaussian_psf(9, sigma) for sigma in (0.7, 1.6)])[None]
    model, truth = pwp.Emission(pwp.VaryingBlur(psfs)), 30 * problems.camera(48).float()
    result = pwp.reconstruct(model.sample(truth), model, "network", errors=True)
    assert 0.5 < (result.image - truth).norm() / result.error.norm() < 2


def test_weighted_tv_has_an_error_map():
    model = pwp.Emission(pwp.Identity())
    counts = model.sample(torch.full((24, 24), 9.0), torch.Generator().manual_seed(0))
    error = pwp.reconstruct(counts, model, "weighted-tv", mu=0.3, errors=True).error
    assert 0 < error.mean() < 3  # The counts themselves are off by 3.
