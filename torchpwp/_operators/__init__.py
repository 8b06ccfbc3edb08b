"""Linear operators H and the spectral bounds that the solver needs of them."""

import sys

from torchpwp._operators.tomography import geometry, radon

# Stored pickles look for their classes under these names.
sys.modules.update({f"{__name__}.geometry": geometry, f"{__name__}.radon": radon})
