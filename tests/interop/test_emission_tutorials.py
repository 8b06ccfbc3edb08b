"""Run the PET and SPECT tutorials, on the real projectors of parallelproj and PyTomography."""

import os
import warnings

import pytest

from tests import problems
from tests.test_docs import blocks

pytestmark = pytest.mark.slow


def run(name):
    """Return the page's variables, once its images have been compared with its truth."""
    page, variables = problems.ROOT / f"docs/tutorials/{name}.md", {}
    for block in blocks(page, "python"):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "the adjoint")
            exec(compile(block, page.name, "exec"), variables)
    truth, mlem, tv = (variables[key] for key in ("truth", "mlem", "tv"))
    assert problems.distance(tv.image, truth) < 0.23
    assert problems.distance(mlem.image, truth) < 0.32
    for result in mlem, tv:
        assert result.converged
        assert not result.warnings
        assert abs(result.image.sum() / truth.sum() - 1) < 0.03
    return variables


def test_spect(tmp_path, monkeypatch):
    pytest.importorskip("pytomography")
    monkeypatch.chdir(tmp_path)
    run("spect")


@pytest.mark.skipif("PARALLELPROJ_C_LIB" not in os.environ, reason="needs parallelproj's library")
def test_pet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = run("pet")
    assert float(variables["model"].mask.float().mean()) == pytest.approx((15 / 16) ** 2, abs=0.01)
    # The middle bin of the first view crosses the whole image, which is 256 mm wide.
    assert abs(variables["lines"](1 + 0 * variables["truth"])[0, 31] - 256) < 3
