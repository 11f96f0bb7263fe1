"""The sharing of a kernel's rows among threads."""

import subprocess
import sys

import numpy as np
import pytest

from tests.support.processes import ROOT
from tof import kernels as compiler
from tof.kernels import started
from tof.signal.delay import correlate


@pytest.mark.parametrize(("rows", "threads"), [(0, 2), (1, 4), (7, 1), (7, 3)])
def test_every_row_is_worked_out_however_many_cores_there_are(monkeypatch, rows, threads):
    monkeypatch.setattr(compiler, "THREADS", threads)
    upstream, downstream = np.random.default_rng(1).normal(size=(2, rows, 200))
    expected = [np.correlate(b, a, "full")[199:][:70] for a, b in zip(upstream, downstream, strict=True)]
    np.testing.assert_allclose(correlate(upstream, downstream, 0, 70), np.reshape(expected, (rows, 70)), atol=1e-10)


def test_an_error_on_another_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        started(lambda: 1 / 0).result()


@pytest.mark.skipif(sys.version_info[:3] in [(3, 12, n) for n in range(3)], reason="this Python forbids it")
def test_a_thread_may_go_on_working_after_the_main_one_has_ended():
    program = (
        "import threading, numpy as np; from tof.signal.delay import correlate; x = np.ones((4, 50)); "
        "work = lambda: (threading.main_thread().join(), print(correlate(x, x, 0, 1).sum())); "
        "threading.Thread(target=work).start()"
    )
    assert subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).strip() == "200.0"
