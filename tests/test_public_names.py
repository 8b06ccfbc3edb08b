"""What is public stays for good, so adding to these lists is a decision."""

import inspect

import pytest

import torchpwp as pwp
from torchpwp import interop

SELECTION = "criterion method grid"
SOLVING = "tol max_iterations callback writer"
SCAN = "image_shape angles detectors pixel_size detector_size detector_offset"
COMMAND = "exposure gain read_noise offset flats darks mask saturation background axes prior "
COMMAND += "adapt_steps save_prior mu independent shared_mu "
COMMAND += "criterion method max_iterations debias errors logdir max_memory"
ARGUMENTS = {
    "ADMM": "model prior mu iterations update beta backward",
    "Bin": "factor",
    "Blur": "psf boundary ndim",
    "Camera": "gain offset read_noise excess spectrum row_noise column_noise",
    "ConeBeam": f"{SCAN} source_distance detector_distance row_offset tilt _given",
    "CountModel": None,
    "Denoiser": "module takes_sigma scale channels",
    "Diagnostic": "code level message values location",
    "Emission": "operator background exposure mask read_noise",
    "FanBeam": f"{SCAN} source_distance detector_distance axis_offset curved",
    "FilterBank": "pairs size width depth",
    "HeldOutWhitenessLoss": "reduction ndim",
    "Identity": "ndim",
    "LinearOperator": None,
    "Matrix": "matrix image_shape data_shape",
    "Network": "widths blocks tempered",
    "ParallelBeam": SCAN,
    "Prior": None,
    "Radon": "geometry",
    "Reconstructor": None,
    "Restoration": None,
    "Selection": "image mu mus scores criterion converged warnings counts residual priors notes "
    "diagnostics error",
    "Solution": "image converged iterations state",
    "Stack": "operators",
    "State": "x prior data positivity image",
    "TotalVariation": "weights spacing",
    "Training": "prior best_step losses validation",
    "TrainingLoss": "layer objective equivariant iterations",
    "Transmission": "operator flux background mask read_noise",
    "Trial": "sample mu score slope converged iterations dispersion correlation",
    "Unrolled": "model network mu stages channels",
    "VaryingBlur": "psfs ndim",
    "WeightNetwork": "outputs width depth",
    "WhitenessLoss": "center reduction ndim",
    "ct": f"counts geometry angles center flux rows hardening emission logged {COMMAND} device "
    "bin region hounsfield calibrate",
    "restore": "counts psf sigma boundary center_psf na wavelength refractive_index pinhole "
    f"spacing camera calibrate {COMMAND} device save_camera operator",
    "gaussian_psf": "size sigma dtype",
    "load_prior": "path into",
    "pretrained": "name model mu iterations",
    "reconstruct": f"y model prior mu {SELECTION} update beta {SOLVING} debias calibrate errors",
    "save_prior": "prior path",
    "select_mu": f"layer y {SELECTION} {SOLVING} model calibrate",
    "train": "counts model prior objective equivariant truth validation camera calibrate steps "
    "batch_size crop iterations learning_rate validate_every patience seed directory writer "
    "callback",
    "whiteness": "z ndim",
}
ADAPTERS = "deepinv_loss deepinv_reconstructor from_astra from_deepinv from_functions from_scipy"
ADAPTERS += " from_tomosipo from_torch_radon geometry_from_astra"


def test_the_public_names_are_these():
    assert sorted(pwp.__all__) == sorted(ARGUMENTS)
    assert (
        [name for name in dir(pwp.interop) if name[0] != "_"] == interop.__all__ == ADAPTERS.split()
    )


@pytest.mark.parametrize("name", [name for name in ARGUMENTS if ARGUMENTS[name]])
def test_their_arguments_are_these(name):
    assert list(inspect.signature(getattr(pwp, name)).parameters) == ARGUMENTS[name].split()
