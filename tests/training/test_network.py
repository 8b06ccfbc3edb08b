import pytest
import torch

import torchpwp as pwp
from tests import problems

QUICK = {"crop": 24, "batch_size": 4, "validate_every": 20}


def small():
    torch.manual_seed(0)
    return pwp.Network((16, 16), 1)


@pytest.mark.slow
def test_whiteness_alone_trains_a_new_network():
    model, truth = pwp.Emission(pwp.Identity()), 30 * problems.phantom()
    frames = model.sample(torch.stack([truth, truth.T, truth / 3]))
    trained = pwp.train(frames, model, small(), steps=120, **QUICK).prior
    counts = model.sample(truth.flip(0))
    before, after = (pwp.reconstruct(counts, model, prior).image for prior in (small(), trained))
    assert problems.snr(after, truth.flip(0)) > problems.snr(before, truth.flip(0)) + 3


def test_adapting_never_returns_weights_that_validate_worse():
    model, counts, _ = problems.deblurring(size=32)
    shipped = pwp.pretrained("network").prior
    with pytest.warns(UserWarning, match="returns the weights that it began with"):
        run = pwp.train(
            counts, model, pwp.pretrained("network"), steps=4, learning_rate=10, **QUICK
        )
    assert run.validation[4] > run.validation[0]
    torch.testing.assert_close(run.prior.state_dict(), shipped.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("objective", ["whiteness", "whiteness+thinning"])
@pytest.mark.slow
def test_a_ct_run_resumes_to_the_same_weights(objective, tmp_path):
    model, counts, _ = problems.ct(size=16, views=12)
    options = {"steps": 4, "batch_size": 1, "validate_every": 2, "objective": objective}

    def stop(step, _):
        if step == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pwp.train(counts, model, small(), directory=tmp_path, callback=stop, **options)
    resumed = pwp.train(counts, model, small(), directory=tmp_path, **options)
    assert resumed.validation == pwp.train(counts, model, small(), **options).validation
