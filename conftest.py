import importlib.util
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import torchpwp as pwp

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

collect_ignore = (
    [] if importlib.util.find_spec("deepinv") else ["torchpwp/interop/_deepinv_modules.py"]
)

# The examples of the public classes run with the files that define them, and need no second run.
collect_ignore += ["torchpwp/__init__.py"]

# `test_devices.py` runs these, in a process of their own.
collect_ignore += ["tests/backend/devices/on_a_device.py", "tests/backend/devices/pretend.py"]

if not importlib.util.find_spec("triton"):
    kernels = Path(pwp.__file__).parent.glob("_backend/kernels/gpu/*.py")
    collect_ignore += [str(path) for path in kernels if path.stem != "trust"]
    collect_ignore += ["tests/backend/kernels/compiling.py"]
elif not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when it is imported.

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update({name: getattr(pwp, name) for name in pwp.__all__}, torch=torch)
