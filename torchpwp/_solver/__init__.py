"""The ADMM layer."""

import sys

from torchpwp._solver import state

# Stored pickles look for `State` under this name.
sys.modules[f"{__name__}.steps"] = state
