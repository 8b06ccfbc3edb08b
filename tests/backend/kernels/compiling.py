"""Compile every Triton kernel for three GPUs, as it is really launched. It needs no GPU."""

import re
import subprocess
import tempfile
from pathlib import Path

import torch
import triton
from torch.torch_version import TorchVersion
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import torchpwp as pwp
from torchpwp._backend.kernels.gpu import cone_tracing, counts, spectral, tracing, trust, variation
from torchpwp.operators.tomography import cone_triton, projector_triton

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
TYPES = {
    torch.float64: "*fp64",
    torch.float32: "*fp32",
    torch.int64: "*i64",
    int: "i32",
    float: "fp32",
}


def launches():
    found = {}

    def record(kernel, _, *arguments, **constants):
        named = dict(zip(kernel.arg_names, arguments, strict=False))
        # Triton makes a constant of every integer that is 1.
        constants |= {k: v for k, v in named.items() if type(v) is int and v == 1}
        types = {k: TYPES[getattr(v, "dtype", type(v))] for k, v in named.items()}
        source = ASTSource(kernel, types | dict.fromkeys(constants, "constexpr"), constants)
        found[source.hash()] = f"{kernel.fn.__module__}.{kernel.fn.__name__}", source

    for module in cone_tracing, counts, spectral, tracing, variation:
        module.launch = record
    blocks = [(counts, (1.8,)), (counts, (1.8, True)), (spectral, (False,))]
    blocks += [
        (variation, (f, wraps, 1.8)) for f in ((1, 1), (0.5, 1, 1)) for wraps in (False, True)
    ]
    for module, constants in blocks:
        inputs = module.example(trust.noise(torch.device("cpu")), *constants)
        results = module.forward(inputs, *constants)
        module.backward(inputs + results[module.OUTPUTS :], results[: module.OUTPUTS], *constants)
    for shape, views, cells in ((5, 6), 3, 7), ((1, 1), 1, 1):
        scan = pwp.ParallelBeam(shape, list(range(views)), cells)
        projector_triton.back_project(scan, projector_triton.project(scan, torch.ones(shape)))
    for shape, cells in ((4, 5, 6), (3, 7)), ((1, 1, 1), (1, 1)):
        cone = pwp.ConeBeam(shape, [0.0], cells, source_distance=20, detector_distance=5)
        cone_triton.back_project(cone, cone_triton.project(cone, torch.ones(shape)))
    return found.values()


def usage(compiled):
    """Registers, bytes spilled, and atomic instructions."""
    if "amdgcn" in compiled.asm:
        text = compiled.asm["amdgcn"]
        keys = "vgpr_count", "vgpr_spill_count", "sgpr_spill_count", "private_segment_fixed_size"
        registers, *spills = (int(re.search(rf"\.{key}:\s+(\d+)", text)[1]) for key in keys)
        return registers, sum(spills), len(re.findall(r"^\s+\w+_atomic_", text, re.M))
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "kernel.cubin").write_bytes(compiled.asm["cubin"])
        tool = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
        text = subprocess.check_output([tool, "-res-usage", file], text=True)
    registers, *spills = (int(re.search(rf"{k}:(\d+)", text)[1]) for k in ("REG", "STACK", "LOCAL"))
    return registers, sum(spills), len(re.findall(r"\s(atom|red)\.", compiled.asm["ptx"]))


# Before 3.5, Triton links for AMD with a program from ROCm.
if TorchVersion(triton.__version__) < "3.5":
    del TARGETS["gfx942"]

if __name__ == "__main__":
    for name, source in launches():
        for card, target in TARGETS.items():
            figures = usage(triton.compile(source, target=target))
            print(name, card, "registers={} spilled={} atomics={}".format(*figures), flush=True)
