import pytest
import torch
from torch.utils.data import DataLoader, Dataset, TensorDataset

import torchpwp as pwp
from tests import problems

QUICK = {"steps": 4, "batch_size": 2, "crop": 12, "iterations": 3, "validate_every": 2}


@pytest.fixture
def data():
    model, _, truth = problems.deblurring(size=16)
    truths = truth * torch.arange(1.0, 7)[:, None, None, None]
    return model, model.sample(truths), truths


def run(counts, model, **options):
    torch.manual_seed(0)
    return pwp.train(counts, model, pwp.FilterBank(width=0), **QUICK | options)


def test_a_dataset_trains_as_its_array_does(data):
    model, counts, truths = data
    model = pwp.Emission(model.operator, background=torch.rand(6, 1, 1, 1))
    assert run(TensorDataset(counts), model).losses == run(counts, model).losses
    expected = run(counts, model, objective="supervised", truth=truths).losses
    assert run(TensorDataset(counts, truths), model, objective="supervised").losses == expected
    with pytest.warns(UserWarning, match="pairs"):
        assert run(TensorDataset(counts, truths), model).losses == run(counts, model).losses


class Endless(Dataset):
    reads = 0

    def __len__(self):
        return 10**9

    def __getitem__(self, index):
        self.reads += 1
        return torch.poisson(torch.full((16, 16), 5.0))


@pytest.mark.parametrize("wrap", [lambda d: d, lambda d: DataLoader(d, 4)])
def test_only_what_is_used_is_read(data, wrap):
    dataset = Endless()
    assert len(run(wrap(dataset), data[0]).losses) == 4
    assert 8 <= dataset.reads < 150


def test_a_shuffled_loader_of_pairs_resumes_to_the_same_result(data, tmp_path):
    model, counts, truths = data
    loader = DataLoader(TensorDataset(counts, truths), 4, shuffle=True)

    def stop(step, _):
        if step == 3:
            raise KeyboardInterrupt

    options = {"objective": "supervised", "directory": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        run(loader, model, callback=stop, **options)
    assert run(loader, model, **options).losses == run(loader, model, objective="supervised").losses


def test_a_stream_that_runs_out_says_so(data):
    with pytest.raises(ValueError, match="ran out"):
        run(iter(data[1]), data[0])


def test_each_frame_trains_under_its_own_psf(data):
    shifts = torch.eye(3)[[0, 2] * 3][:, None].double()
    truths = data[2].double()
    model = pwp.Emission(pwp.Blur(shifts, "periodic", ndim=2), exposure=1e5)
    options = {"objective": "supervised", "truth": truths, "crop": None, "iterations": 24}
    wrong = pwp.Emission(pwp.Blur(shifts[0], "periodic"), exposure=1e5)
    counts = model.sample(truths)
    assert max(run(counts, model, **options).losses) < 0.01 * max(
        run(counts, wrong, **options).losses
    )
