"""Calls that overlap leave the process's warnings as they were."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import torchpwp as pwp
from torchpwp._app import job

FRAME = np.random.default_rng(0).poisson(50, (12, 14))


def test_overlapping_calls_swallow_no_warning_of_the_users(monkeypatch):
    """The first call to begin opening its files is the first to end, which is the unsafe order."""
    real, entered, may_leave = job.plan_memory, threading.Semaphore(0), []

    def waiting(*arguments, **keywords):
        may_leave.append(own := threading.Event())
        entered.release()
        assert own.wait(60)
        return real(*arguments, **keywords)

    monkeypatch.setattr(job, "plan_memory", waiting)
    with (
        warnings.catch_warnings(record=True, action="always") as seen,
        ThreadPoolExecutor() as pool,
    ):
        calls = []
        for _ in range(2):
            calls.append(pool.submit(pwp.restore, FRAME, sigma=1, mu=1, max_iterations=1))
            assert entered.acquire(timeout=60)
        warnings.warn("meanwhile", stacklevel=1)
        for call, event in zip(calls, may_leave, strict=True):
            event.set()
            assert "meanwhile" not in call.result().warnings
        warnings.warn("afterwards", stacklevel=1)
    assert [str(w.message) for w in seen if w.filename == __file__] == ["meanwhile", "afterwards"]


def test_a_flag_takes_no_text():
    with pytest.raises(TypeError, match="calibrate must be True or False"):
        pwp.restore(FRAME, calibrate="false")
