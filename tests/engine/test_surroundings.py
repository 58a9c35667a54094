"""Fits under loggers, containers, other workers and interrupts."""

import _thread
import io
import os
import signal
import sys
import threading
from concurrent.futures import CancelledError

import joblib
import pandas as pd
import pytest

from panelmpl import PanelLogit, _machine, _memory
from panelmpl._engine import threads
from panelmpl.simulation import BinaryDesign, run_study
from tests.examples import EXAMPLES, allow_bias, hiv_model, unchecked

pytestmark = [allow_bias, unchecked]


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


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/pod/own",
            {
                "pod/memory.max": "4000000000",
                "pod/own/memory.max": "max",
                "cpu.max": "50000 100000",
            },
        ),
        (
            "4:memory:/own\n2:cpu,cpuacct:/",
            {
                "memory/own/memory.limit_in_bytes": "4000000000",
                "cpu,cpuacct/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_a_containers_limits_count(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(threads, "core_count", _machine.core_count)
    monkeypatch.setattr(_machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(_machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(_machine, "_settings", _machine._settings.__wrapped__)
    assert (_memory.allowed_bytes(), threads.thread_count()) == (4e9, 1)


def test_a_ulimit_counts(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("resource"), "getrlimit", lambda _: (10**6, -1))
    with pytest.raises(ValueError, match=r"over the limit of 0\.001 GB"):
        EXAMPLES["PanelLogit"].build(EXAMPLES["PanelLogit"].data(1000))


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
def test_an_interrupt_with_no_signal_stops_the_blocks(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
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
