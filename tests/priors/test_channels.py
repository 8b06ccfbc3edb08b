import pytest
import torch

import torchpwp as pwp
from tests import problems


class Grey(torch.nn.Module):
    """Projects on images whose channels are equal."""

    def forward(self, images, sigma):
        assert images.shape[1] == 3
        assert sigma.shape == (len(images),)
        return images.mean(1, keepdim=True).expand_as(images)


def test_a_denoiser_couples_the_channels_of_each_sample():
    counts = torch.poisson(torch.tensor([9.0, 200.0])[:, None, None, None].expand(2, 3, 6, 6))
    prior = pwp.Denoiser(Grey(), takes_sigma=True, channels=3)
    found = pwp.ADMM(pwp.Emission(pwp.Identity()), prior).solve(counts, tol=1e-4)
    # The likeliest common rate is the mean count.
    assert problems.distance(found.image, counts.mean(1, keepdim=True).expand_as(counts)) < 1e-3
    assert found.converged.all()


@pytest.mark.parametrize("options", [{}, {"criterion": "risk"}, {"method": "gradient"}])
@pytest.mark.slow
def test_a_search_finds_one_mu_for_the_channels_of_a_sample(options):
    model, _, truth = problems.deblurring(size=16)
    counts = model.sample(torch.tensor([[1.0, 1, 2], [9, 8, 7]])[..., None, None] * truth)
    mixing = torch.nn.Conv2d(3, 3, 3, padding=1, bias=False, padding_mode="replicate")
    mixing.weight.data = (0.7 * torch.eye(3) + 0.1)[..., None, None] * pwp.gaussian_psf(3, 1.0)
    prior = pwp.Denoiser(mixing, channels=3)
    both, second = (pwp.reconstruct(y, model, prior, **options) for y in (counts, counts[1]))
    assert (both.mu == both.mu[:, :1]).all()
    assert problems.distance(both.image[1], second.image) < 1e-3
    with pytest.raises(ValueError, match="3 channels"):
        pwp.reconstruct(counts[:, :2], model, prior)
