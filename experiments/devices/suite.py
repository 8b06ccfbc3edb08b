"""The tests that CI runs on a pretend device, here on the real one."""

from __future__ import annotations

import contextlib
import functools
import io
import os

import pytest

from experiments import records
from experiments.devices.bench import Bench, Rows

_FILE = "tests/backend/devices/on_a_device.py"


def rows(bench: Bench) -> Rows:
    return {_FILE: functools.partial(_tested, bench)}


def _tested(bench: Bench) -> str:
    os.environ["TORCHPWP_TEST_DEVICE"] = str(bench.device)
    # `conftest.py` needs hypothesis, which these tests do not.
    arguments = [str(records.ROOT / _FILE), "-q", "--noconftest", "-p", "no:cacheprovider"]
    if bench.toy:
        arguments += ["-k", "sampling or functions"]
    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = pytest.main(arguments)
    lines = output.getvalue().splitlines()
    if status != pytest.ExitCode.OK:
        print(output.getvalue(), flush=True)
        failed = [line for line in lines if line.startswith(("FAILED", "ERROR"))]
        raise AssertionError("; ".join([*lines[-1:], *failed]))
    return lines[-1]
