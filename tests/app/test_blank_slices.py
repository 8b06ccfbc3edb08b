"""A slice with nothing to fit spares the others, and no result overflows."""

import json
from pathlib import Path

import numpy as np
import pytest

import torchpwp as pwp
from torchpwp._app.job import Job

FRAMES = np.random.default_rng(0).poisson(50, (4, 16, 16)).astype(float)


def with_nan(values, index):
    values = values.copy()
    values[index] = np.nan
    return values


@pytest.mark.parametrize("blank", [0, 2])
def test_a_frame_of_nan_spares_the_stack(command, blank):
    np.save("in.npy", with_nan(FRAMES, blank))
    said = command("restore in.npy --mu 1 -o out.npy")
    assert f"slice {blank}: every pixel is masked" in said.err
    expected = with_nan(pwp.restore(FRAMES, mu=1).image, blank)
    np.testing.assert_array_equal(np.load("out.npy"), expected)
    assert json.loads(Path("out.json").read_text())["mu"][blank] is None


def test_the_defaults_choose_and_pool_without_it(monkeypatch):
    real = Job.spread
    monkeypatch.setattr(Job, "spread", lambda job, _: real(job, 1))  # The middle one, for speed.
    result = pwp.restore(with_nan(FRAMES, 2))
    assert np.isnan(result.image[2]).all()
    assert np.isnan(result.mu).tolist() == [False, False, True, False]
    assert np.abs(result.image[[0, 1, 3]] - 50).mean() < 2


def test_a_scan_follows_another_slice_if_its_middle_one_is_blank():
    chords = 2 * np.sqrt((25 - (np.arange(16) - 7.5) ** 2).clip(0))
    scan = np.random.default_rng(0).poisson(5000 * np.exp(-0.1 * chords), (4, 20, 16)).astype(float)
    given = {"angles": np.arange(20) * 9, "flux": 5000, "mu": 0.05, "center": "auto"}
    image = pwp.ct(with_nan(scan, 2), **given).image
    assert np.isnan(image[2]).all()
    assert image[[0, 1, 3], 6:10, 6:10].mean((1, 2)) == pytest.approx(0.1, abs=0.01)


def test_a_stack_of_nothing_but_nan_is_refused():
    with pytest.raises(ValueError, match="every pixel is masked or NaN"):
        pwp.restore(np.nan * FRAMES, mu=1)


def test_counts_that_would_overflow_are_refused_unless_a_gain_is_given():
    with pytest.raises(ValueError, match="overflows"):
        pwp.restore(1e40 * FRAMES[0])
    found = pwp.restore(1e40 * FRAMES[0], gain=1e40, mu=1).image
    np.testing.assert_allclose(found, pwp.restore(FRAMES[0], mu=1).image, rtol=1e-4)
