import multiprocessing
import os
import signal
import time
import warnings

import pandas as pd
import psutil
import pytest

from relbench import StoreError, load_results
from relbench.study.processes import ProcessPool
from relbench.study.trials import InlinePool


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_batches(monkeypatch):
    """So that a study of a second is written in hundreds of transactions."""
    for pool in (ProcessPool, InlinePool):
        monkeypatch.setattr(pool, "batch_seconds", 0.003)


@pytest.fixture
def assert_same():
    """Two studies' trials agree bit for bit, apart from their times."""

    def check(first, second):
        frames = [each.trials.drop(columns="seconds") for each in (first, second)]
        assert len(frames[0])
        pd.testing.assert_frame_equal(*frames, check_exact=True)

    return check


@pytest.fixture
def background():
    """background(function) runs it in a copy of this process, which spares the imports."""
    started = []

    def start(function):
        started.append(multiprocessing.get_context("fork").Process(target=function))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            started[-1].start()
        return started[-1]

    yield start
    for process in started:
        if process.is_alive():
            os.kill(process.pid, signal.SIGKILL)
        process.join()


@pytest.fixture
def until():
    """Wait for a condition, and give its value. The limit only keeps a failure from hanging."""

    def wait(condition):
        deadline = time.monotonic() + 180
        while not (value := condition()):
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return value

    return wait


@pytest.fixture
def stored():
    """How many trials a folder holds."""

    def count(folder):
        try:
            return len(load_results(folder).trials)
        except StoreError as error:
            assert "no results" in str(error)
            return 0

    return count


@pytest.fixture
def has_ended():
    def check(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return check
