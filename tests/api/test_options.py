import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchpwp as pwp
from tests import problems
from torchpwp._app.cli.main import cli
from torchpwp._app.inputs.blur import blur_operators
from torchpwp._app.options import CtOptions, RestoreOptions
from torchpwp.io.source import in_memory

BLUR = pwp.Blur(pwp.gaussian_psf(5, 1.0))


def test_an_operator_gives_what_its_psf_gives():
    model, counts, _ = problems.deblurring(size=32)
    raw = 100 + 2 * counts
    ours = pwp.restore(raw, operator=model.operator, gain=2, offset=100)
    expected = pwp.restore(raw, psf=model.operator.psf, gain=2, offset=100)
    assert problems.distance(torch.tensor(ours.image), torch.tensor(expected.image)) < 1e-4
    assert ours.report["settings"]["operator"].startswith("Blur(")
    assert "operator" not in expected.report["settings"]


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"operator": BLUR, "sigma": 1}, ValueError, "operator or a PSF"),
        ({"operator": BLUR, "psf": np.ones((3, 3))}, ValueError, "operator or a PSF"),
        ({"operator": BLUR, "na": 1.4}, ValueError, "operator or a PSF"),
        ({"operator": np.ones((3, 3))}, TypeError, "must be a LinearOperator, not ndarray"),
        ({"operator": pwp.Blur(torch.ones(2, 3, 3), ndim=2)}, ValueError, "one for all slices"),
        ({"operator": pwp.Radon(pwp.ParallelBeam((8, 8), [0, 1], 8))}, ValueError, r"\(2, 8\)"),
    ],
)
def test_a_bad_operator_is_refused(given, error, words):
    with pytest.raises(error, match=words):
        pwp.restore(np.ones((2, 8, 8)), **given)


@pytest.mark.parametrize(
    ("operator", "shape", "leading"),
    [
        (pwp.Bin(2) @ BLUR, (8, 8, 3), (3,)),
        (pwp.Matrix(torch.ones(6, 4), (2, 2), (6,)), (6,), ()),
        (pwp.Matrix(torch.ones(6, 4), (2, 2), (6,)), (5, 6), (5,)),
        (pwp.Identity(ndim=3), (2, 5, 8, 8), (2,)),
        (pwp.Stack([BLUR, pwp.Identity()]), (5, 2, 8, 8), (5,)),
        (pwp.Stack([pwp.Identity(ndim=3)] * 2), (2, 5, 8, 8), ()),
        (pwp.Radon(pwp.ParallelBeam((4, 4), range(6), 4)), (5, 6, 4), (5,)),
    ],
)
def test_a_sample_is_one_measurement_of_the_operator(operator, shape, leading):
    options = RestoreOptions(counts=np.ones(shape), operator=operator)
    samples, operators = blur_operators(options, in_memory(np.ones(shape)), None, [])
    assert (samples.leading, samples.read(0).ndim) == (leading, operator.data_ndim)
    assert operators == [operator]


def test_a_list_of_priors_is_reported_and_its_files_are_inputs(tmp_path):
    (file := tmp_path / "mine.safetensors").touch()
    module = pwp.TotalVariation()
    options = CtOptions(counts=np.ones((4, 4)), prior=["tv", file, module])
    assert options.prior == ("tv", str(file), module)
    assert options.inputs() == [file]
    assert json.loads(json.dumps(options.as_json()))["prior"] == ["tv", str(file), str(module)]


@pytest.mark.parametrize(
    ("flags", "prior"),
    [
        ("", None),
        ("--prior tv", "tv"),
        ("--prior tv,network", ("tv", "network")),
        ("--prior tv --prior network,gaussian", ("tv", "network", "gaussian")),
        ("--prior a,b --prior tv", ("a,b", "tv")),
    ],
)
def test_the_command_takes_several_priors(tmp_path, monkeypatch, flags, prior):
    monkeypatch.chdir(tmp_path)
    Path("a,b").touch()
    context = cli.commands["restore"].make_context("restore", f"a,b -o out {flags}".split())
    assert context.params["prior"] == prior


def test_converted_options_convert_to_themselves():
    ones = np.ones((4, 4))
    options = RestoreOptions(ones, psf=[ones, ones], gain=ones, mask=ones, max_memory="1G")
    assert dataclasses.replace(options) == options
