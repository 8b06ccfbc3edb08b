"""Datasets as projects have them: dicts, physics for each item, and a validation set."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpwp as pwp
from tests.solvers.torch_tools import convolutions

QUICK = {"steps": 2, "batch_size": 2, "validate_every": 2}
DENOISING = pwp.Emission(pwp.Identity())


@pytest.fixture
def patients():
    """Items whose exposures differ a thousandfold, so that a swap cannot pass unnoticed."""
    truth = 5 + 4 * torch.rand(4, 1, 1) * torch.sin(torch.arange(16.0) / 3).expand(4, 16, 16)
    exposure = 1e3 * 10 ** torch.arange(4.0)[:, None, None].expand(4, 16, 16)
    counts = torch.poisson(exposure * truth)
    rows = zip(counts, truth, exposure, strict=True)
    return [{"counts": y, "truth": x, "exposure": e} for y, x, e in rows]


def own_exposure(batch):
    return pwp.Emission(pwp.Identity(), exposure=batch["exposure"])


def stacked(items, key):
    return torch.stack([item[key] for item in items])


def worst_error(items, model, prior=None, **options):
    """The largest relative error that any image had against the truth that came with it."""
    errors = []

    def loss(image, batch, model):
        assert image.shape == batch["truth"].shape
        assert model(image).shape == batch["counts"].shape
        errors.append(float((image.detach() / batch["truth"] - 1).abs().mean()))
        errors.append(float((model(batch["truth"]) / batch["counts"] - 1).abs().mean()))
        return (image - batch["truth"]).square().mean()

    pwp.train(items, model, prior or convolutions(), objective=loss, **QUICK | options)
    return max(errors)


@pytest.mark.parametrize(
    "form",
    [
        list,
        lambda items: DataLoader(items, 3, shuffle=True),
        lambda items: {key: stacked(items, key) for key in items[0]},
        lambda items: [{key: v[None].numpy() for key, v in item.items()} for item in items],
    ],
)
@pytest.mark.parametrize("crop", [None, 8])
def test_each_item_meets_its_own_physics(patients, form, crop):
    assert worst_error(form(patients), own_exposure, crop=crop) < 0.05


def test_items_may_differ_in_their_geometry_and_size():
    def physics(batch):
        side, angles = batch["truth"].shape[-1], batch["angles"][0]
        scan = pwp.ParallelBeam((side, side), angles, side)
        return pwp.Emission(pwp.Radon(scan), exposure=1e3, background=100.0)

    items = []
    for side, views in (12, 20), (16, 24), (16, 30):
        item = {"truth": torch.full((side, side), 1.0 + views), "name": f"{views} views"}
        item["angles"] = torch.arange(views) * math.pi / views
        batch = {"truth": item["truth"], "angles": item["angles"][None]}
        items.append(item | {"counts": physics(batch).sample(item["truth"])})
    assert worst_error(items, physics, batch_size=3) < 0.1


def test_a_loader_may_bring_a_psf_for_each_item():
    psfs = torch.eye(3)[[0, 2, 2, 0]][:, None]
    truth = (10 + 8 * torch.sin(2 * torch.arange(16.0) * math.pi / 4)).expand(4, 16, 16)

    def physics(batch):
        return pwp.Emission(pwp.Blur(batch["psf"], "periodic", ndim=2), exposure=1e4)

    counts = physics({"psf": psfs}).sample(truth)
    items = [
        {"counts": y, "truth": x, "psf": p} for y, x, p in zip(counts, truth, psfs, strict=True)
    ]
    assert worst_error(DataLoader(items, 2, shuffle=True), physics) < 0.05


def test_a_map_of_ones_own_is_cropped_with_the_image():
    truth, seen = 1 + torch.rand(3, 1, 20, 24), []
    items = [{"counts": DENOISING.sample(x), "truth": x, "twice": 2 * x} for x in truth]

    def loss(image, batch, model):
        seen.append((image.shape, torch.equal(batch["twice"], 2 * batch["truth"])))
        return image.mean()

    pwp.train(items, DENOISING, convolutions(), objective=loss, crop=8, **QUICK)
    assert set(seen) == {((2, 1, 8, 8), True)}


def test_what_is_ambiguous_is_refused(patients):
    counts, exposure = stacked(patients, "counts"), stacked(patients, "exposure")
    by_row = pwp.Emission(pwp.Identity(), exposure=exposure)
    triples = TensorDataset(counts, exposure, exposure)
    for given, model, options, cause in [
        (triples, DENOISING, {}, "an item holds 3 arrays"),
        (list(triples), DENOISING, {}, "an item holds 3 arrays"),
        (DataLoader(triples, 2), DENOISING, {}, "an item holds 3 arrays"),
        ((counts, exposure), DENOISING, {}, "tuple of arrays is ambiguous"),
        (patients, DENOISING, {}, "exposure, which a fixed model would ignore"),
        ([{"y": counts[0]}], DENOISING, {}, 'must have the key "counts"'),
        (DataLoader(counts, 4, shuffle=True), by_row, {}, "any order"),
        (DataLoader(counts.repeat(2, 1, 1), 4), by_row, {}, "any order"),
        (TensorDataset(counts[:3]), by_row, {}, "4 rows, but there are 3 items"),
        (counts, by_row, {"validation": counts.flip(0)}, "validation set has other items"),
        (patients, lambda batch: None, {}, "must return a CountModel"),
        (counts, pwp.Identity(), {}, "must be a CountModel"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            pwp.train(given, model, convolutions(), **QUICK | options)


def test_a_loader_of_one_ordered_batch_keeps_its_rows(patients):
    counts, truth = stacked(patients, "counts"), stacked(patients, "truth")
    model = pwp.Emission(pwp.Identity(), exposure=stacked(patients, "exposure"))
    assert worst_error(DataLoader(TensorDataset(counts, truth), 4), model) < 0.05


def test_supervised_training_keeps_a_gain_that_the_counts_cannot_show():
    """The truth has a dark hole, under a mask that hides it."""
    mask, truth = torch.ones(16, 16, dtype=torch.bool), torch.full((4, 16, 16), 9.0)
    mask[6:10, 6:10], truth[:, 6:10, 6:10] = False, 1.0
    model = pwp.Emission(pwp.Identity(), mask=mask)
    options = {"objective": "supervised", "truth": truth, "steps": 30, "batch_size": 2}
    run = pwp.train(model.sample(truth), model, convolutions(), **options)
    assert run.best_step == 30
    assert run.validation[30] < run.validation[0]


@pytest.mark.parametrize("form", [list, iter, lambda items: DataLoader(items, 2)])
def test_validation_scores_each_item_of_its_set_and_no_other(form):
    items = [{"counts": torch.full((8, 8), 5.0), "number": n} for n in range(9)]
    seen = {True: set(), False: set()}

    def loss(image, batch, model):
        seen[torch.is_grad_enabled()].update(batch["number"].tolist())
        return image.mean()

    pwp.train(
        items[:4], DENOISING, convolutions(), objective=loss, validation=form(items[4:]), **QUICK
    )
    assert seen[False] == {4, 5, 6, 7, 8}
    assert seen[True] <= {0, 1, 2, 3}


def test_a_run_on_items_resumes_to_the_same_weights(patients, tmp_path):
    items = [
        {"counts": p["counts"], "exposure": p["exposure"], "guide": p["truth"]} for p in patients
    ]

    def run(validation=items[3:], equivariant=True, **options):
        torch.manual_seed(0)
        layer = pwp.Unrolled(None, nn.ModuleList(nn.Conv2d(2, 1, 3, padding=1) for _ in range(2)))
        options |= QUICK | {"steps": 4, "validation": validation, "equivariant": equivariant}
        return pwp.train(items[:3], own_exposure, layer, **options)

    def stop(step, _):
        if step == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(directory=tmp_path, callback=stop)
    for change, name in (
        ({"validation": items[:1]}, "validation"),
        ({"equivariant": False}, "equiv"),
    ):
        with pytest.raises(ValueError, match=f"other {name}"):
            run(directory=tmp_path, **change)
    resumed, whole = run(directory=tmp_path), run()
    assert (resumed.losses, resumed.validation) == (whole.losses, whole.validation)
    assert np.isfinite(whole.losses).all()
