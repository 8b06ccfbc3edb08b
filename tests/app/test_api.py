import inspect
import json
import typing

import numpy as np
import pytest
import tifffile
import torch

import torchpwp as pwp
from tests import problems
from torchpwp._app.cli.main import cli, main


@pytest.mark.parametrize("name", ["restore", "ct"])
def test_the_keywords_are_the_commands_options(name):
    options = {option.name for option in cli.commands[name].params} - {"output", "force"}
    assert set(inspect.signature(getattr(pwp, name)).parameters) - {"operator"} == options


@pytest.mark.parametrize("function", [pwp.restore, pwp.ct, pwp.reconstruct])
def test_every_argument_has_a_type(function):
    hints = typing.get_type_hints(function, localns={"SummaryWriter": object})
    assert set(hints) == {*inspect.signature(function).parameters, "return"}
    assert "Any" not in f"{hints} {inspect.signature(function)}"


def test_an_array_a_path_and_the_command_agree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, counts, _ = problems.deblurring(size=24)
    raw, psf = (2 * torch.stack([counts, counts.T]) + 100).numpy().astype("u2"), model.operator.psf
    np.save("in.npy", raw)
    np.save("psf.npy", psf)
    main(
        [
            "restore",
            "in.npy",
            "--psf",
            "psf.npy",
            "--gain",
            "2",
            "--offset=100",
            "--prior=tv",
            "-oa.tif",
        ]
    )
    report = json.loads((tmp_path / "a.json").read_text())
    for given in (raw, psf), (tmp_path / "in.npy", "psf.npy"):
        result = pwp.restore(given[0], psf=given[1], prior="tv", gain=2, offset=100)
        np.testing.assert_array_equal(result.image, tifffile.imread("a.tif"))
        assert (result.mu.tolist(), result.notes) == (report["mu"], report["notes"])
    result.save("b.tif")
    assert (tmp_path / "b.tif").read_bytes() == (tmp_path / "a.tif").read_bytes()
    assert result._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(FileExistsError):
        result.save("b.tif")
    with pytest.raises(FileExistsError, match="overwrite an input"):
        result.save("in.npy", force=True)


@pytest.mark.parametrize(
    ("given", "prior"),
    [
        ({}, "auto"),
        ({"mu": 1}, "tv"),
        ({"criterion": "whiteness"}, "tv"),
        ({"method": "auto"}, "tv"),
    ],
)
def test_auto_is_the_default_unless_the_search_is_named(given, prior):
    counts = problems.deblurring(size=16)[1]
    found = pwp.restore(counts, **given)
    assert found.report["settings"]["prior"] == prior
    np.testing.assert_array_equal(found.image, pwp.restore(counts, prior=prior, **given).image)


def test_ct_takes_a_geometry_or_angles():
    model, counts, _ = problems.ct(500.0, 24, 16)
    found = pwp.ct(counts, geometry=model.operator.geometry, flux=500)
    assert problems.distance(torch.tensor(found.image), pwp.reconstruct(counts, model).image) < 1e-5
    views = counts[:, None].expand(-1, 3, -1)
    some = pwp.ct(views, angles=np.arange(16) * 22.5, flux=np.full(24, 500), rows=slice(1, 3), mu=1)
    assert some.image.shape == (2, 24, 24)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"gian": 2}, TypeError, "gian"),
        ({"gain": -2}, ValueError, "gain"),
        ({"mask": np.ones((3, 3))}, ValueError, "mask has shape"),
        ({"psf": "nowhere.tif"}, ValueError, "does not exist"),
        ({"criterion": "white"}, ValueError, "unknown criterion"),
    ],
)
def test_bad_keywords_are_named(options, error, words):
    with pytest.raises(error, match=words):
        pwp.restore(np.ones((8, 8)), **options)
