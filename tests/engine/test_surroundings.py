"""Fits under loggers, containers, other workers and interrupts."""

import _thread
import io
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import joblib
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from panelmpl import PanelLogit
from panelmpl._engine import threads
from panelmpl.simulation import BinaryDesign, run_study
from tests.examples import EXAMPLES, ROOT, allow_bias, hiv_model

pytestmark = allow_bias


class Logger:
    def __init__(self):
        self.written = []

    def write(self, text):
        self.written.append(text)

    def flush(self):
        pass


@pytest.mark.parametrize("stream", [lambda: None, Logger, io.StringIO])
def test_no_bar_without_a_terminal(stream, monkeypatch):
    monkeypatch.setattr("panelmpl._engine.progress._DELAY", 0.0)
    monkeypatch.setattr(sys, "stderr", log := stream())
    assert EXAMPLES["PanelLogit"].fit().bootstrap(2).n_failed == 0
    assert not (log.getvalue() if isinstance(log, io.StringIO) else getattr(log, "written", None))


@pytest.mark.slow
def test_workers_give_the_same_and_keep_to_their_share_whatever_is_exported(monkeypatch):
    """Workers take seconds to start, so one pair serves all three checks."""
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    for results in (hiv_model().fit(R=50), EXAMPLES["OwnNormal"].fit()):
        one, two = (results.bootstrap(20, 1, n, progress=False).replicates for n in (1, 2))
        pd.testing.assert_frame_equal(one, two, check_exact=True)
    estimators = {"mpl": lambda data: PanelLogit.from_formula("y ~ x", data, "id").fit("mpl")}
    one, two = (
        run_study(BinaryDesign(40, 6, "none"), estimators, nrep=10, n_jobs=n, progress=False)
        for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    counts = joblib.Parallel(2)(joblib.delayed(threads.thread_count)() for _ in range(2))
    assert max(counts) <= max(os.cpu_count() // 2, 1)


@pytest.fixture
def interruptible():
    """A shell's background job ignores interrupts, and so would the test."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_with_no_signal_stops_the_blocks(monkeypatch, use_threads):
    use_threads(2)
    stopped, never = [], threading.Event()

    def work(block):
        for step in range(2000):
            never.wait(0.01)
            if (block, step) == (0, 10):
                _thread.interrupt_main()
            try:
                threads.stop_if_abandoned()
            except CancelledError:
                return stopped.append(block)
        return None

    with pytest.raises(KeyboardInterrupt):
        threads.map_blocks(work, [0, 1])
    assert sorted(stopped) == [0, 1]


@pytest.mark.newest_only
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux keeps to this limit.")
def test_a_ulimit_counts_what_is_already_held():
    script = """
import resource, numpy as np, psutil
from tests.examples import EXAMPLES
example = EXAMPLES["PanelLogit"]
data, held = example.data(40_000, 10), np.empty(10**9, np.uint8)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 4 * 10**8, -1))
try:
    example.build(data, "y ~ x * C(period)").fit()
except ValueError as error:
    print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert "more than this process is allowed" in printed


def test_the_process_is_left_as_it_was(monkeypatch):
    """A local Dask client exports OMP_NUM_THREADS=1 for its workers."""
    monkeypatch.undo()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(threads, "_cores", lambda: 2)
    monkeypatch.setattr("panelmpl._engine.panels.panel.BLOCK_ROWS", 100)

    def counts(_=None):
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before, model = counts(), EXAMPLES["PanelLogit"].build()
        assert threads.thread_count() == 2
        assert all(own <= {1} for own in threads.map_blocks(counts, range(2)))
        fits = [pool.submit(model.fit, "mpl") for _ in range(4)]
        assert all(model.fit("mpl").params.equals(fit.result().params) for fit in fits)
        assert counts() == before
