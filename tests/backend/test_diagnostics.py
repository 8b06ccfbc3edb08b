import ast
import json
import pickle
import re

import numpy as np
import pytest
import torch

import torchpwp as pwp
from tests import problems
from torchpwp._backend.diagnostic import finding, gathered
from torchpwp._backend.sentences import NOTES, WARNINGS


def test_the_manual_lists_every_code_under_its_level():
    page = (problems.ROOT / "docs/diagnostics.md").read_text("utf-8")
    for table, codes in zip(
        re.split("## Warnings|## Notes", page)[1:], (WARNINGS, NOTES), strict=True
    ):
        cells = " ".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE))
        assert sorted(re.findall("`(.*?)`", cells)) == sorted(codes)


def test_every_code_is_raised_somewhere():
    files = (p for p in (problems.ROOT / "torchpwp").rglob("*.py") if p.stem != "sentences")
    nodes = (node for path in files for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    assert not {*WARNINGS, *NOTES} - {n.value for n in nodes if isinstance(n, ast.Constant)}


def test_the_result_and_the_report_carry_the_same_findings(tmp_path):
    frames = np.random.default_rng(0).poisson(9, (3, 16, 16)).astype(float)
    frames[0, 1, 1] = frames[2, 4, 6:8] = np.nan
    result = pwp.restore(frames, mu=1)
    (found,) = [d for d in result.diagnostics if d.level == "warning"]
    assert (found.code, found.values, found.location) == (
        "masked-nan",
        {"count": 1},
        {"slices": [0, 2]},
    )
    assert result.warnings == [found.message]
    assert result.notes == [d.message for d in result.diagnostics if d.level == "note"]
    pickle.loads(pickle.dumps(result)).save(tmp_path / "out.npy")
    stored = json.loads((tmp_path / "out.json").read_text())["diagnostics"]
    assert tuple(pwp.Diagnostic(**fields) for fields in stored) == result.diagnostics


def test_findings_merge_across_figures_but_not_across_words():
    edges = [("smallest", 1.0), ("largest", 2.0), ("smallest", 3.0)]
    found = gathered(
        [[finding("minimum-on-edge", side=s, mu=mu)] for s, mu in edges], (3,), "sample"
    )
    assert [(d.values["side"], d.location["samples"]) for d in found] == [
        ("smallest", [0, 2]),
        ("largest", [1]),
    ]


def test_debias_keeps_the_notes_of_the_search():
    model = pwp.Emission(pwp.Identity())
    result = pwp.reconstruct(model.sample(20 * problems.camera(48)), model, debias=True)
    assert [d.code for d in result.diagnostics] == ["mu-by-risk", "debiased"]


def test_the_network_leaves_debias_out_when_told():
    model, counts, _ = problems.deblurring(size=32)
    usual, on, off = (
        pwp.reconstruct(counts, model, "network", debias=d).image for d in (None, True, False)
    )
    assert torch.equal(usual, on)
    assert 1e-4 < problems.distance(off, on) < 0.1
    options = {"psf": model.operator.psf, "background": model.background, "prior": "network"}
    restored = pwp.restore(counts, boundary=model.operator.boundary, debias=False, **options)
    assert restored.image == pytest.approx(off.numpy(), abs=1e-3)
