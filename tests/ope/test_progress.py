"""A slow call says what it is doing, and Ctrl-C ends it cleanly."""

import signal
import sys
import threading

import pyarrow.parquet as pq
import pytest

import ope
from ope import progress
from ope.cli import main
from ope.estimators import PointEstimate
from tests.logs import coins, logged


class Listener:
    """Stands for standard error, and notices the line about `Waiting`."""

    def __init__(self):
        self.heard = threading.Event()

    def write(self, text):
        if text.startswith("ope: computing Waiting ("):
            self.heard.set()

    def flush(self):
        pass


class Waiting:
    name = "Waiting"

    def estimate(self, problem):
        sys.stderr.heard.wait(60)
        return PointEstimate.of_mean(problem.logged_returns)


def test_a_slow_estimator_is_named_while_it_runs(monkeypatch):
    log, listener = logged("Chain", 20)[1], Listener()
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", listener)
    ope.evaluate(log, coins(0.5, 0.5), estimators=[Waiting()])
    assert listener.heard.is_set()


def test_a_quick_call_says_nothing_and_leaves_no_thread(capsys):
    log, before = logged("Chain", 20)[1], set(threading.enumerate())
    ope.evaluate(log, coins(0.5, 0.5), estimators=["IS"])
    for thread in set(threading.enumerate()) - before:
        thread.join(progress._QUIET_SECONDS / 2)
        assert not thread.is_alive()
    assert capsys.readouterr().err == ""


def test_ctrl_c_while_writing_keeps_the_old_file_and_leaves_no_other(tmp_path, monkeypatch):
    out = tmp_path / "log.parquet"
    out.write_bytes(b"old")
    write_table = pq.ParquetWriter.write_table

    def interrupted(*args, **options):
        write_table(*args, **options)
        signal.default_int_handler(signal.SIGINT, None)

    monkeypatch.setattr(pq.ParquetWriter, "write_table", interrupted)
    assert main(["collect", "FactoredChain-v0", "--episodes", "5", "--out", str(out)]) == 130
    assert list(tmp_path.iterdir()) == [out]
    assert out.read_bytes() == b"old"


def test_ctrl_c_in_a_policy_is_not_taken_for_its_failure():
    class Interrupted:
        def distribution(self, batch):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ope.evaluate(logged("Chain", 20)[1], Interrupted())
