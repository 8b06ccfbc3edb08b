"""A device that computes on the CPU, but is as strict as Apple's MPS and CUDA together.

It has no float64, lacks what MPS lacks, and refuses to mix with CPU tensors or to be a NumPy
array. It counts each copy to or from the host. A backend cannot be unregistered, so this is for a
process of its own.
"""

import contextlib
import functools
import traceback

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from torchpwp._backend import devices, modes

NAME = "pretend"
MISSING = {
    "poisson",
    "binomial",
    "_linalg_eigh",
    "_linalg_svd",
    "linalg_lstsq",
    "_embedding_bag_forward_only",
    "_embedding_bag",
}
LACKED_TYPES = {torch.float64, torch.complex128}
WAITS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "is_nonzero"}
TAKES_CPU_TENSORS = {"copy_", "index", "index_put_", "index_put", "_index_put_impl_"}
waits = []


class Backend:
    generator = torch.Generator()

    def is_available(self):
        return True

    is_initialized = is_available

    def current_device(self):
        return 0

    def device_count(self):
        return 1

    def _is_in_bad_fork(self):
        return False

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def manual_seed(self, seed):
        self.generator.manual_seed(seed)

    manual_seed_all = manual_seed

    def get_rng_state(self, device):
        return self.generator.get_state()

    def set_rng_state(self, state, device):
        self.generator.set_state(state)


_CpuGenerator = torch.Generator


class Generator(_CpuGenerator):
    """The device's own. The dispatcher passes on only its state, so it is known by its seed."""

    device, seeds = property(lambda _: torch.device(NAME)), set()

    def manual_seed(self, seed):
        self.seeds.add(seed)
        return super().manual_seed(seed)


def draw_as_cuda_does(monkeypatch):
    """Give the device float64, `binomial` and generators."""

    def generator(device="cpu"):
        return Generator() if torch.device(device).type == NAME else _CpuGenerator()

    monkeypatch.setitem(globals(), "LACKED_TYPES", set())
    monkeypatch.setitem(globals(), "MISSING", MISSING - {"binomial"})
    monkeypatch.setattr(devices, "is_full_featured", lambda _: True)
    monkeypatch.setattr(torch, "Generator", generator)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype in LACKED_TYPES:
            raise TypeError("this device has no float64")
        own = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device=f"{NAME}:0",
        )
        torch._C._set_conj(own, values.is_conj())
        own.values_ = values
        return own

    def __repr__(self):
        return f"OnDevice({self.values_})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _Mode(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        try:
            return _run(func, args, kwargs or {})
        except NotImplementedError:  # The library asks for these, to find what a device has.
            raise
        except Exception:
            traceback.print_exc()  # In a backward pass, PyTorch aborts before it could show.
            raise


def _mapped(function, value):
    """PyTorch's `tree_map` would take most of these tests' time."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: _mapped(function, own) for key, own in value.items()}
    if type(value) in (list, tuple):
        return type(value)([_mapped(function, own) for own in value])
    return value


@functools.cache
def _traits(func):
    """Its name, whether it draws random numbers, and whether it writes to or views an input."""
    aliases = any(own.alias_info for own in func._schema.arguments)
    return func.overloadpacket.__name__, torch.Tag.nondeterministic_seeded in func.tags, aliases


def _run(func, args, kwargs):
    (name, draws, aliases), target, tensors = _traits(func), kwargs.get("device"), []

    def unwrapped(own):
        tensors.append(own)
        return own.values_ if isinstance(own, OnDevice) else own

    plain_args, plain = _mapped(unwrapped, (args, kwargs))
    here = [own for own in tensors if isinstance(own, OnDevice)]
    arrives = bool(here) if target is None else target.type == NAME
    if not here and not arrives:
        return func(*args, **kwargs)
    if name in MISSING:
        raise NotImplementedError(f"this device has no {name}")
    mixes = any(own.ndim for own in tensors if not isinstance(own, OnDevice))
    if here and mixes and name not in TAKES_CPU_TENSORS:
        raise RuntimeError(f"{name} found tensors on two devices")
    if here and kwargs.get("dtype") in LACKED_TYPES:
        raise TypeError("this device has no float64")
    given = [own for own in (*args, *kwargs.values()) if isinstance(own, _CpuGenerator)]
    if any(own.initial_seed() not in Generator.seeds for own in given):
        raise RuntimeError(f"{name} was given a generator of the CPU")
    if name in WAITS or (here and mixes) or (name == "_to_copy" and arrives != bool(here)):
        waits.append(name)
    if target is not None:
        plain["device"] = torch.device("cpu")
    with _own_randomness() if draws else contextlib.nullcontext():
        result = func(*plain_args, **plain)
    if aliases and func._schema.is_mutable and not isinstance(args[0], OnDevice | list):
        return result
    if not arrives:
        return result
    result = _mapped(OnDevice, result)
    return return_and_correct_aliasing(func, args, kwargs, result) if aliases else result


@contextlib.contextmanager
def _own_randomness():
    with torch.random.fork_rng(devices=[]):
        torch.set_rng_state(Backend.generator.get_state())
        yield
        Backend.generator.set_state(torch.get_rng_state())


def _made_on_the_host(make):
    """These copy to a device below the reach of a dispatch mode."""

    def made(*args, device=None, **kwargs):
        values = make(*args, **kwargs)
        return values if device is None else values.to(device)

    return made


def install():
    backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
    torch.tensor, torch.as_tensor = map(_made_on_the_host, (torch.tensor, torch.as_tensor))
    torch.Tensor.new_tensor = lambda x, values: torch.tensor(values, dtype=x.dtype, device=x.device)
    torch.__future__.set_swap_module_params_on_conversion(True)
    modes._ORDINARY += (OnDevice,)
    torch.autograd.set_multithreading_enabled(False)
    return _Mode()
