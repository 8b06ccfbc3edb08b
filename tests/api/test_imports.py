"""What a fresh process imports."""

import subprocess
import sys

from tests import problems

HEAVY = "matplotlib tensorboard skimage PIL click rich"
HEAVY += " tifffile h5py imagecodecs astropy nibabel mrcfile"
TRAINING = """
import sys, torch, torchpwp as pwp

model = pwp.Emission(pwp.Blur(pwp.gaussian_psf(5, 1.0)), background=0.1)
counts = torch.poisson(torch.full((4, 16, 16), 9.0))
for layer in pwp.ADMM(model, iterations=2), pwp.Unrolled(model, pwp.Network(), stages=1):
    pwp.WhitenessLoss()(model(layer(counts)), counts).backward()
pwp.train(counts.numpy(), model, steps=1, batch_size=1, crop=16, iterations=2)
print(*sys.modules)
"""


def test_a_training_step_imports_no_plotting_and_no_file_format():
    done = subprocess.run(
        [sys.executable, "-c", TRAINING], capture_output=True, text=True, cwd=problems.ROOT
    )
    assert done.returncode == 0, done.stderr
    assert "torch" in (imported := done.stdout.split())
    assert not set(HEAVY.split()) & set(imported)
