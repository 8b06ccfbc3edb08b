import pytest
import safetensors.torch
import torch

import torchpwp as pwp
from tests import problems
from torchpwp.training.checkpoints import shipped_file

STORED = problems.ROOT / "tests/fixtures/prior_v1.safetensors"


@pytest.mark.parametrize(
    "make",
    [
        lambda: pwp.FilterBank(2, 3, width=0),
        lambda: pwp.FilterBank(width=4, depth=1),
        lambda: pwp.TotalVariation(pwp.WeightNetwork(width=4)),
        lambda: pwp.TotalVariation(torch.rand(8, 9), spacing=(2, 1)),
        pwp.TotalVariation,
    ],
)
def test_a_saved_prior_gives_the_same_image(make, tmp_path):
    model, counts, _ = problems.small("reflect")
    prior = make()
    for parameter in prior.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    pwp.save_prior(prior, tmp_path / "prior")
    seed = torch.get_rng_state()
    loaded = pwp.load_prior(tmp_path / "prior")
    assert torch.equal(seed, torch.get_rng_state())
    assert torch.equal(*(pwp.ADMM(model, p, iterations=5)(counts) for p in (prior, loaded)))


def test_a_prior_with_the_users_code_loads_into_an_instance(tmp_path):
    saved, blank = (pwp.Denoiser(torch.nn.Conv2d(1, 1, 1)) for _ in "ab")
    pwp.save_prior(saved, tmp_path / "prior")
    with pytest.raises(ValueError, match="into="):
        pwp.load_prior(tmp_path / "prior")
    assert pwp.load_prior(tmp_path / "prior", into=blank).module.bias == saved.module.bias


def test_format_1_still_opens():
    prior = pwp.load_prior(STORED)
    assert (prior.pairs, prior.size, prior.width, prior.depth) == (1, 3, 2, 1)
    assert prior.log_weights.tolist() == [0.25, -0.5]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda raw: raw[:-9], "truncated"),
        (lambda raw: raw[:5], "truncated"),
        (lambda raw: raw[:-2] + b"\x01\x02", "checksum"),
        (lambda raw: raw.replace(b'version":"1"', b'version":"7"'), "version 7, newer"),
        (lambda raw: safetensors.torch.save({"a": torch.ones(1)}), "not a torchpwp prior"),
        (
            lambda raw: (problems.ROOT / "tests/fixtures/state_dict_v1.pt").read_bytes(),
            "not a safetensors",
        ),
    ],
)
def test_a_bad_file_is_named(damage, message, tmp_path):
    (tmp_path / "prior").write_bytes(damage(STORED.read_bytes()))
    with pytest.raises(ValueError, match=message):
        pwp.load_prior(tmp_path / "prior")


@pytest.mark.parametrize("name", ["restore", "ct"])
def test_shipped_priors_beat_tv_on_an_unseen_picture(name):
    truth = problems.camera(128)
    model = problems.deblurring()[0] if name == "restore" else problems.ct(200.0, 128, 96)[0]
    truth = truth * (10 if name == "restore" else 0.3)
    counts = model.sample(truth)
    learned = pwp.select_mu(pwp.pretrained(name, model), counts)
    assert (
        problems.snr(learned.image, truth)
        > problems.snr(pwp.reconstruct(counts, model).image, truth) + 0.3
    )
    assert learned.warnings == []
    assert shipped_file(name).stat().st_size < 2e6
