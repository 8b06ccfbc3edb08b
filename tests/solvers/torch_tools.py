"""Each layer under each physics, through each of PyTorch's tools.

`python -m tests.solvers.torch_tools TOOL` uses that tool before any eager call.
"""

import copy
import io
import math
import pickle
import sys
import tempfile

import torch
from torch import nn

import torchpwp as pwp
from tests.problems import distance


class Smear(pwp.LinearOperator):
    def forward(self, x):
        return 0.7 * x + 0.3 * x.roll(2, -1)


def blur():
    return pwp.Blur(pwp.gaussian_psf(5, 1.0))


def scan():
    return pwp.Radon(pwp.ParallelBeam((12, 12), torch.arange(8) * math.pi / 8 + 0.1, 16))


def convolutions():
    return nn.Sequential(nn.Conv2d(1, 3, 3, padding=1), nn.Tanh(), nn.Conv2d(3, 1, 3, padding=1))


def network():
    made = pwp.Network((4, 8), 1)
    nn.init.normal_(made.last.weight, std=0.05)
    return made


PHYSICS = {
    "denoising": lambda: pwp.Emission(pwp.Identity(), read_noise=1.5),
    "blur": lambda: pwp.Emission(blur(), background=0.1),
    "ct": lambda: pwp.Transmission(scan(), 200.0),
    "bin": lambda: pwp.Emission(pwp.Bin(2) @ blur()),
    "stack": lambda: pwp.Emission(pwp.Stack([blur(), pwp.Identity()])),
    "own": lambda: pwp.Emission(Smear()),
}
LAYERS = {
    "tv": lambda model: pwp.ADMM(model, iterations=2),
    "denoiser": lambda model: pwp.ADMM(model, pwp.Denoiser(convolutions(), scale=20), iterations=2),
    "network": lambda model: pwp.Unrolled(model, network(), stages=1),
    "module": lambda model: pwp.Unrolled(model, convolutions(), stages=1),
}


def built(layer, physics):
    """With two batches of counts, drawn with no call of ours that could fill a cache."""
    torch.manual_seed(0)
    shape = {"ct": (8, 16), "bin": (6, 6), "stack": (2, 12, 12)}.get(physics, (12, 12))
    rates = torch.linspace(0.3, 1, shape[-1]).expand(2, 2, *shape)
    return LAYERS[layer](PHYSICS[physics]()), *torch.poisson(
        rates * (150 if physics == "ct" else 30)
    )


def slope(function, y):
    y = y.clone().requires_grad_()
    return torch.autograd.grad(function(y).square().sum(), y)[0]


def exported(layer, y, other):
    stored = io.BytesIO()
    torch.export.save(torch.export.export(layer, (other,)), stored)
    return torch.export.load(stored).module()(y), layer(y)


def onnx(layer, y, other):
    import onnxruntime

    with tempfile.TemporaryDirectory() as folder:
        torch.onnx.export(layer.eval(), (other,), f"{folder}/a.onnx", dynamo=True, verbose=False)
        runtime = onnxruntime.InferenceSession(f"{folder}/a.onnx")
        (found,) = runtime.run(None, {runtime.get_inputs()[0].name: y.numpy()})
    return torch.from_numpy(found), layer(y)


def compiled(layer, y, other, fullgraph=False):
    torch.compiler.reset()
    function = torch.compile(layer, fullgraph=fullgraph, backend="aot_eager")
    found, expected = (
        torch.autograd.grad(call(y).square().sum(), list(layer.parameters()))
        for call in (function, layer)
    )
    return map(
        nn.utils.parameters_to_vector,
        ([g.contiguous() for g in found], [g.contiguous() for g in expected]),
    )


def forward_mode(layer, y, other):
    def energy(mu):
        return layer(y, mu).square().sum()

    mu = torch.tensor(1.2, requires_grad=True)
    return torch.func.jacfwd(energy)(mu.detach()), torch.autograd.grad(energy(mu), mu)[0]


def functional(layer, y, other):
    lent = {name: 1.1 * value.detach() for name, value in layer.named_parameters()}
    twin = copy.deepcopy(layer)
    twin.load_state_dict(lent, strict=False)
    return slope(lambda v: torch.func.functional_call(layer, lent, (v,)), y), slope(twin, y)


def inference(layer, y, other):
    with torch.inference_mode():
        found = layer(y)
    return found, layer(y.clone().requires_grad_())


def autocast(layer, y, other):
    with torch.autocast("cpu", torch.bfloat16):
        found = layer(y)
    assert found.dtype == torch.float32
    return layer(y).lerp(found, 0.1), layer(y)  # Ten times the tolerance, for bfloat16.


TOOLS = {
    "export": exported,
    "onnx": onnx,
    "compile": compiled,
    "fullgraph": lambda *given: compiled(*given, fullgraph=True),
    "vmap": lambda layer, y, _: (torch.func.vmap(layer)(y), layer(y)),
    "grad": lambda f, y, _: (torch.func.grad(lambda v: f(v).square().sum())(y), slope(f, y)),
    "jacfwd": forward_mode,
    "functional_call": functional,
    "inference_mode": inference,
    "autocast": autocast,
    "pickle": lambda layer, y, _: (pickle.loads(pickle.dumps(layer))(y), layer(y)),
}


def gap(tool, layer, physics):
    return distance(*(t.detach() for t in TOOLS[tool](*built(layer, physics))))


if __name__ == "__main__":
    for pair in sys.argv[2:]:
        print(pair, gap(sys.argv[1], *pair.split(":")), flush=True)
