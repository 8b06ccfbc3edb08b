"""Compile every Triton kernel for three GPUs, as it is really launched. It needs no GPU."""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
import triton
from torch.torch_version import TorchVersion
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

import torchpwp as pwp
from torchpwp._backend.kernels.gpu import cone_tracing, counts, spectral, tracing, variation
from torchpwp.operators.tomography import cone_triton, projector_triton

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
BACKEND = make_backend(TARGETS["sm_90"])
USUAL = {17: 16, 19: 32, 21: 16, 22: 18, 23: 48, 27: 32, 28: 34}  # For the examples' sizes.
TYPES = {
    torch.float64: "*fp64",
    torch.float32: "*fp32",
    torch.int64: "*i64",
    int: "i32",
    float: "fp32",
}


def launches(usual=False):
    """One for each binary. The sizes are the self-checks', or else multiples of 16 and 1."""
    found = {}

    def record(kernel, _, *arguments, **constants):
        named = dict(zip(kernel.arg_names, arguments, strict=False))
        types = {k: TYPES[getattr(v, "dtype", type(v))] for k, v in named.items()}
        source = ASTSource(kernel, types | dict.fromkeys(constants, "constexpr"), constants)
        # What Triton itself would tell binaries apart by.
        bind = create_function_from_signature(kernel.signature, kernel.params, BACKEND)
        name = f"{kernel.fn.__module__}.{kernel.fn.__name__}"
        found[name, str(bind(*arguments, **constants)[1])] = name, source

    for module in cone_tracing, counts, spectral, tracing, variation:
        module.launch = record
    blocks = [(counts, (1.8,)), (counts, (1.8, True)), (spectral, (False,))]
    blocks += [
        (variation, (f, wraps, 1.8)) for f in ((1, 1), (0.5, 1, 1)) for wraps in (False, True)
    ]

    def draw(*shape):
        return torch.rand([USUAL.get(size, size) if usual else size for size in shape])

    for module, constants in blocks:
        inputs = module.example(draw, *constants)
        results = module.forward(inputs, *constants)
        module.backward(inputs + results[module.OUTPUTS :], results[: module.OUTPUTS], *constants)
    for shape, views, cells in [((16, 32), 16, 48), ((1, 1), 1, 1)] if usual else [((5, 6), 3, 7)]:
        scan = pwp.ParallelBeam(shape, np.arange(views) / 9, cells)
        projector_triton.back_project(scan, projector_triton.project(scan, torch.ones(shape)))
    cones = [((16,) * 3, (16, 32)), ((1, 1, 1), (1, 1))] if usual else [((4, 5, 6), (3, 7))]
    for shape, cells in cones:
        cone = pwp.ConeBeam(shape, [0.0, 1.0], cells, source_distance=20, detector_distance=5)
        cone_triton.back_project(cone, cone_triton.project(cone, torch.ones(shape)))
    return found


def usage(compiled):
    """Registers, bytes spilled, atomic instructions, and those that order other memory too."""
    if "amdgcn" in compiled.asm:
        text = compiled.asm["amdgcn"]
        fences = text.count("buffer_wbl2")
        keys = "vgpr_count", "vgpr_spill_count", "sgpr_spill_count", "private_segment_fixed_size"
        registers, *spills = (int(re.search(rf"\.{key}:\s+(\d+)", text)[1]) for key in keys)
        return registers, sum(spills), len(re.findall(r"^\s+\w+_atomic_", text, re.M)), fences
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "kernel.cubin").write_bytes(compiled.asm["cubin"])
        tool = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
        text = subprocess.check_output([tool, "-res-usage", file], text=True)
    registers, *spills = (int(re.search(rf"{k}:(\d+)", text)[1]) for k in ("REG", "STACK", "LOCAL"))
    atomics = re.findall(r"\s(?:atom|red)\.\S+", compiled.asm["ptx"])
    return registers, sum(spills), len(atomics), sum(".relaxed" not in own for own in atomics)


# Before 3.5, Triton links for AMD with a program from ROCm.
if TorchVersion(triton.__version__) < "3.5":
    del TARGETS["gfx942"]

if __name__ == "__main__":
    checked = launches()
    assert not (unchecked := launches(usual=True).keys() - checked.keys()), unchecked
    for name, source in checked.values():
        for card, target in TARGETS.items():
            figures = usage(triton.compile(source, target=target))
            print(
                name,
                card,
                "registers={} spilled={} atomics={} fenced={}".format(*figures),
                flush=True,
            )
