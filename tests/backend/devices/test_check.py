"""`python -m experiments.devices`, the check that a user runs on a GPU."""

import json
import os
import subprocess
import sys
import time

import pytest
import torch

from experiments.devices import kernels
from experiments.devices.bench import Bench
from experiments.devices.supervisor import Part, outcome, supervised
from tests import problems
from torchpwp._backend.kernels import emission
from torchpwp._backend.kernels.gpu import trust

BENCH = Bench(torch.device("cpu"), toy=True)
ABSENT = "hypothesis imagecodecs astra deepinv astropy zarr sklearn pywt cvxpy onnx pooch"


@pytest.mark.slow
def test_the_check_passes_at_toy_sizes_with_few_packages(tmp_path):
    hiding = f"import sys; sys.modules.update(dict.fromkeys({ABSENT.split()}))"
    (tmp_path / "sitecustomize.py").write_text(hiding)
    options = ["--toy", "--device", "cpu", "--slack", "9", "--work", tmp_path]
    hidden = {"PYTHONPATH": str(tmp_path), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(
        [sys.executable, "-m", "experiments.devices", *options],
        cwd=problems.ROOT,
        env=os.environ | hidden,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    rows = json.loads((tmp_path / "results.json").read_text())["rows"]
    passed = {row["part"] for row in rows if row["status"] == "ok"}
    assert passed == {"kernels", "iterations", "jobs", "training", "tests"}
    assert all("CUDA" in row["text"] for row in rows if row["status"] != "ok")
    assert (tmp_path / "results.md").read_text(encoding="utf-8").count("\n|") == len(rows) + 2


def crashing(_):
    return {"raises": lambda: 1 / 0, "fine": str, "crashes": lambda: os._exit(7), "later": str}


def hanging(_):
    return {"hangs": lambda: time.sleep(600), "later": str}


@pytest.mark.slow
def test_a_hang_or_a_crash_costs_only_the_rest_of_its_part():
    parts = Part("one", hanging, 0.5), Part("other", crashing, 600)
    results = list(supervised(parts, BENCH))
    statuses = ["failed", "not run", "failed", "ok", "failed", "not run"]
    assert [result.status for result in results] == statuses
    assert "out of time" in results[0].text
    assert "ZeroDivisionError" in results[2].text
    assert "status 7" in results[4].text


@pytest.mark.parametrize("is_caught", [False, True])
def test_a_fallback_fails_its_row(monkeypatch, is_caught):
    def falling_back():
        trust.give_up(BENCH.device, "projector", RuntimeError("no such card"))
        return "the right image"

    def quietly():
        with pytest.warns(UserWarning, match="no such card"):
            return falling_back()

    monkeypatch.setattr(trust, "_failed", set())
    assert outcome(quietly if is_caught else falling_back, BENCH)[0] == "failed"
    assert outcome(lambda: "the next row", BENCH) == ("ok", "the next row")


@pytest.mark.parametrize("factor", [1.001, float("nan")])
def test_a_wrong_kernel_fails_its_row(monkeypatch, factor):
    row, real = kernels.rows(BENCH)["emission, 15×17"], emission.forward
    assert outcome(row, BENCH)[0] == "ok"

    def spoilt(*arguments):
        kept, push, *saved = real(*arguments)
        return kept, factor * push, *saved

    monkeypatch.setattr(emission, "forward", spoilt)
    status, text = outcome(row, BENCH)
    assert status == "failed"
    assert "values off" in text
