"""The parallel map gives the same outcomes, and leaves the process as it was, on any backend."""

import threading
import warnings

import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from panelformula.errors import DataWarning, PanelError
from panelformula.numerics.parallel import listen, parallel_map


def outcomes():
    def task(rng):
        value = rng.random()
        if value < 0.5:
            warnings.warn(f"{value}", DataWarning, stacklevel=1)
        if value > 0.8:
            raise PanelError("too large")
        return value

    return parallel_map(task, 30, seed=1)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_backends_agree_with_one_worker(backend):
    expected = outcomes()
    assert {(len(run.warnings), run.error is None) for run in expected} == {(1, 1), (0, 1), (0, 0)}
    with joblib.parallel_config(backend=backend, n_jobs=2), threadpool_limits(2, "blas"):
        before = list(warnings.filters), warnings.showwarning, threadpool_info()
        assert outcomes() == expected
        assert (warnings.filters, warnings.showwarning, threadpool_info()) == before


def test_threads_that_leave_in_the_order_they_came_restore_the_process():
    """This order is the one in which saving and restoring in each thread goes wrong."""
    entered, released, heard = threading.Event(), threading.Event(), []

    def second():
        with listen() as own:
            entered.set()
            released.wait()
            warnings.warn("second", DataWarning, stacklevel=1)
        heard.extend(own)

    before = list(warnings.filters), warnings.showwarning
    with listen() as first:
        thread = threading.Thread(target=second)
        thread.start()
        entered.wait()
        warnings.warn("first", DataWarning, stacklevel=1)
    released.set()
    thread.join()
    assert (warnings.filters, warnings.showwarning) == before
    assert (first, heard) == (["DataWarning: first"], ["DataWarning: second"])


@pytest.mark.parametrize("options", [{"action": "ignore"}, {"record": True}])
def test_a_listener_hears_inside_a_task_that_silences_warnings(options):
    """``diagnose()`` reads its tests' warnings, so its findings would depend on the filters."""

    def task(rng):
        with warnings.catch_warnings(**options), listen() as heard:
            warnings.warn("doubt", DataWarning, stacklevel=1)
        return heard

    assert parallel_map(task, 1, seed=0)[0].value == ["DataWarning: doubt"]
